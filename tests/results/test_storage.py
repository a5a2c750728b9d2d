import dataclasses
import gzip
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest

from ivqte import IvqteError, ivate
from ivqte.results import storage
from tests.results import stored
from tests.support import CALLS, IV, ROOT, draw, for_calls


@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
def test_results_stored_in_every_format_open_whole(version):
    content = gzip.decompress(stored.path(version).read_bytes())
    for fit, expected in pickle.loads(content):
        np.testing.assert_allclose(stored.answers(fit), expected, rtol=1e-6, atol=1e-9)
        assert "Note:" in str(fit)
        assert fit.format_version == storage.FORMAT


def test_the_stored_file_holds_every_class_and_names_only_restore():
    content = gzip.decompress(stored.path(storage.FORMAT).read_bytes())
    texts = {value for _, value, _ in pickletools.genops(content) if isinstance(value, str)}
    assert set(storage._HOMES) <= texts
    assert {
        text for text in texts if text.startswith(("ivqte", "formulaic", "pandas", "scipy"))
    } == {"ivqte.results.storage"}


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
    monkeypatch.setattr(storage, "_python", lambda: "9.9")
    opened = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert str(opened) == str(fit)
    with pytest.raises(IvqteError, match="'f' could not be restored"):
        opened.predict(draw())


def test_a_newer_format_is_refused_and_an_older_one_migrated(monkeypatch):
    fit = ivate(IV, draw())
    with pytest.raises(IvqteError, match="Upgrade ivqte"):
        storage.restore(storage.FORMAT + 1, {})
    monkeypatch.setitem(storage.MIGRATIONS, 0, lambda old: old["payload"])
    assert str(storage.restore(0, {"payload": storage.flatten(fit)})) == str(fit)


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
