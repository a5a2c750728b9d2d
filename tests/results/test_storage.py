import dataclasses
import datetime
import gzip
import pickle
import pickletools
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, compare, ivate
from ivqte.base.parts import Part
from ivqte.core.potential import WeightedSum
from ivqte.record.schema import coding, estimates
from ivqte.results import storage
from tests.results import stored
from tests.support import CALLS, NO_IV, ROOT, draw, for_calls


def opened(name):
    return pickle.loads(gzip.decompress(stored.path(name).read_bytes()))


def leaves(value, keys):
    """Every value at the bottom of a stored result. The keys on the way are added to `keys`."""
    if isinstance(value, dict):
        for key, item in value.items():
            keys.add(key)
            named_by_user = key in ("levels", "codes", "titles", "extras", "objects", "keywords")
            named_by_user &= isinstance(item, dict)
            yield from leaves(list(item.values()) if named_by_user else item, keys)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item, keys)
    else:
        yield value


@pytest.mark.parametrize("name", [*range(1, estimates.FORMAT + 1), "1_coded"])
def test_results_stored_in_every_format_open_whole_and_can_be_stored_again(name):
    for fit, expected in opened(name):
        again = pickle.loads(pickle.dumps(fit))
        for each in (fit, again):
            np.testing.assert_allclose(stored.answers(each), expected, rtol=1e-6, atol=1e-9)
        assert "Note:" in str(fit)
        assert str(again) == str(fit) == str(fit.without_data())
        assert fit.format_version == estimates.FORMAT


def test_an_old_warning_keeps_its_text_and_leaves_its_remedy_out_of_an_export():
    fit = opened("1_coded")[5][0]
    assert fit.warnings[0].endswith("there is unreliable. Use quantiles nearer the middle.")
    assert "unreliable." in fit.summary().to_latex()
    assert "Use quantiles" not in fit.summary().to_latex()


@pytest.mark.parametrize("name", [1, "1_coded", estimates.FORMAT])
def test_the_stored_form_is_plain_data_under_the_documented_keys(name):
    keys, fits = set(), [fit for fit, _ in opened(name)]
    for value in leaves([fit.__reduce__()[1][1] for fit in fits], keys):
        assert isinstance(value, str | bytes | int | float | np.number | None) or (
            type(value) is np.ndarray and value.dtype.kind in "fib"
        )
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "storage.md").read_text("utf-8"), re.M)
    documented = set(re.findall(r"`(\w+)`", " ".join(rows)))
    assert keys == documented if name == estimates.FORMAT else keys <= documented
    texts = {v for _, v, _ in pickletools.genops(pickle.dumps(fits)) if isinstance(v, str)}
    modules = {text for text in texts if text.startswith(("ivqte", "formulaic", "pandas", "scipy"))}
    assert modules == {"ivqte.results.storage"}


@pytest.mark.parametrize(
    "label",
    [
        lambda group: pd.Timestamp("2020-04-01") + pd.Timedelta(days=group),
        lambda group: pd.Timestamp("2020-04-01", tz="UTC") + pd.Timedelta(days=group),
        lambda group: pd.Interval(group / 2, group / 2 + 0.5),
        lambda group: datetime.date(2020, 4, 1 + group),
    ],
)
def test_a_base_category_that_is_a_date_or_an_interval_survives(label):
    data = draw().assign(period=lambda rows: [label(int(each)) for each in rows.school % 3])
    fit = ivate("y ~ d + C(period, contr.treatment(b))", data, "kappa", context={"b": label(1)})
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.predict(data.head(2)), fit.predict(data.head(2)))


def test_constants_that_formulaic_ignores_stop_predict():
    restore, (version, data) = ivate("y ~ d + center(x1)", draw(), "kappa").__reduce__()
    data["coding"]["constants"] = [
        tuple("renamed" if part == "mean" else part for part in entry)
        for entry in data["coding"]["constants"]
    ]
    fit = restore(version, data)
    for _ in range(2):
        with pytest.raises(IvqteError, match="does not use the constants"):
            fit.predict(draw())


def test_every_method_works_in_a_new_process_with_the_callers_own_function(tmp_path):
    data, context = draw().assign(b=lambda rows: rows.y > 1.5), {"twice": lambda values: 2 * values}
    fits = [call(data, call.formula(x="twice(x1) + C(x2)"), context=context) for call in CALLS]
    expected = [
        (
            fit,
            str(fit),
            stored.answers(fit)
            if fit.method != "counterfactual" and fit.method != "biprobit"
            else None,
            fit.band(),
        )
        for fit in fits
    ]
    (tmp_path / "fits").write_bytes(pickle.dumps(expected))
    code = (
        "import pickle, sys, numpy as np\nfrom tests.results.stored import answers\n"
        "for fit, text, numbers, band in pickle.load(open(sys.argv[1], 'rb')):\n"
        "    assert str(fit.summary()) == text and np.allclose(fit.band(), band)\n"
        "    assert numbers is None or np.allclose(answers(fit), numbers, equal_nan=True)\n"
    )
    run = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code, tmp_path / "fits"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


def test_a_function_from_another_python_stops_only_predict(monkeypatch):
    fit = ivate("y ~ d + f(x1)", draw(), "kappa", context={"f": lambda values: values})
    content = pickle.dumps(fit)
    monkeypatch.setattr(coding, "_python", lambda: "9.9")
    again = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert str(again) == str(again.without_data()) == str(fit)
    with pytest.raises(IvqteError, match="'f' could not be restored"):
        again.predict(draw())


def test_a_new_weighted_sum_is_stored_with_no_code_of_its_own():
    @dataclasses.dataclass(frozen=True)
    class Doubled(WeightedSum):
        weights: np.ndarray
        inner: WeightedSum

        def influence(self, values):
            return 2 * self.inner.influence(values)

        def linearisation(self, design):
            return self.inner.linearisation(design)

    fit = ivate(NO_IV, draw(instrument=False))
    record = fit._record
    total = record.rows.outcomes.total
    doubled = Doubled(2 * total.weights, total)
    outcomes = dataclasses.replace(record.rows.outcomes, weights=doubled.weights, total=doubled)
    record = dataclasses.replace(record, rows=dataclasses.replace(record.rows, outcomes=outcomes))
    again = pickle.loads(pickle.dumps(storage.restore(estimates.FORMAT, estimates.write(record))))
    assert isinstance(again._record.rows.outcomes.total, Doubled)
    pd.testing.assert_frame_equal(again.distributions.band(), fit.distributions.band())


def test_no_two_parts_share_a_name():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    names = [kind.__name__ for kind in descendants(Part) if kind.__module__.startswith("ivqte")]
    assert len(names) == len(set(names)) > 20


def test_a_newer_format_is_refused():
    with pytest.raises(IvqteError, match="Upgrade ivqte"):
        storage.restore(estimates.FORMAT + 1, {})


@for_calls()
def test_a_result_cannot_be_changed(call):
    fit = call(draw().assign(b=lambda rows: rows.y > 1.5))
    before = (str(fit), fit.cov.to_numpy().copy())
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 1
    for frame in (fit.params, fit.cov, fit.tidy()[["estimate"]].copy(), fit.conf_int(), fit.band()):
        frame.iloc[:] = 0.0
    assert str(fit) == before[0]
    np.testing.assert_array_equal(fit.cov, before[1])
    assert fit.cov.index.equals(fit.params.index)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.cov)), fit.std_errors)


def test_the_first_releases_results_answer_or_refuse_what_came_later():
    fits, said = [fit for fit, _ in opened(1)], []
    for fit in fits:
        for ask in (
            fit.augment,
            fit.compliers,
            fit.decomposition,
            partial(fit.effect_by, "x1"),
            partial(fit.summary, rows=["d", "Y0"]),
            partial(compare, fit, fits[-1]),
        ):
            try:
                said.append(" ".join(str(ask()).split()))
            except IvqteError as error:
                said.append(str(error))
    assert any("stored without its index" in text for text in said)
    assert any("rows that the fit kept" in text for text in said)
    assert any("Difference Between Two Effects" in text for text in said)
