"""Permutation tests, against a peer and against slow loops."""

import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.studies.trials import Trial
from ivqte import IvqteError, IvqteWarning, ivate, ivqte, permutation_test
from tests.report.reading import READERS
from tests.support import IV, QUARTILES, draw, load

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def trial(*shape, seed=0):
    return Trial(*shape).sample(np.random.default_rng(seed))


def test_the_plain_differences_on_nsw_match_the_reference():
    """pyfixest gives 0.0042 for the mean. Both sides have the Monte Carlo error of 20,000 draws."""
    for quantiles, known in ((None, [0.0042]), ([0.5, 0.75, 0.9], [0.150, 0.027, 0.047])):
        test = permutation_test(
            "re78 ~ treat", load("nsw"), quantiles, studentise=False, draws=20_000
        )
        errors = np.sqrt(2 * np.array(known) * (1 - np.array(known)) / 20_000)
        assert (np.abs(test.tidy().p_value - known) < 3 * errors).all()


def test_few_assignments_are_enumerated_as_scipy_does():
    data = trial(1, (7, 5))
    arms = [data.y[data.arm == arm] for arm in (1, 0)]

    def size(a, b):
        return abs(np.mean(a) - np.mean(b)) / np.sqrt(np.var(a, ddof=1) / 5 + np.var(b, ddof=1) / 7)

    peer = stats.permutation_test(arms, size, n_resamples=np.inf, alternative="greater")
    test = permutation_test("y ~ arm", data)
    assert (test.is_exact, test.draws) == (True, 792)
    assert test.p_value == pytest.approx(peer.pvalue)


@pytest.mark.parametrize("quantiles", [None, [0.3, 0.62]])
def test_strata_clusters_and_weights_match_a_loop_over_every_assignment(quantiles):
    data = pd.concat(
        [trial(2, (2, 1), 3), trial(1, (1, 3), 2).eval("g = 2").eval("c = c + 6")],
        ignore_index=True,
    )

    def effect(treated):
        rows = data.assign(arm=data.c.isin(treated))
        w = (
            rows.w
            * rows.groupby("g").w.transform("sum")
            / rows.groupby(["g", "arm"]).w.transform("sum")
        )
        if quantiles is None:
            levels = [[np.average(rows.y[a], weights=w[a])] for a in (~rows.arm, rows.arm)]
        else:
            ordered = [rows.y[a].sort_values() for a in (~rows.arm, rows.arm)]
            levels = [
                y.to_numpy()[np.searchsorted(w[y.index].cumsum() / w[y.index].sum(), quantiles)]
                for y in ordered
            ]
        return np.diff(levels, axis=0)[0]

    choices = (combinations(s.c.unique(), s.c[s.arm == 1].nunique()) for _, s in data.groupby("g"))
    sizes = np.abs([effect(np.concatenate(each)) for each in product(*choices)])
    observed = effect(data.c[data.arm == 1])
    test = permutation_test(
        "y ~ arm", data, quantiles, absorb="g", cluster="c", weights="w", studentise=False
    )
    assert test.draws == len(sizes) == 36
    np.testing.assert_allclose(test.tidy().estimate, observed)
    np.testing.assert_allclose(
        test.tidy().p_value, np.mean(sizes >= np.abs(observed) - 1e-12, axis=0)
    )
    assert test.p_value == pytest.approx(
        np.mean(sizes.max(axis=1) >= np.abs(observed).max() - 1e-12)
    )


def test_pairs_take_the_paired_t_statistic():
    data = trial(9, (1, 1))
    gaps = np.diff(data.y.to_numpy().reshape(-1, 2))[:, 0]
    test = permutation_test("y ~ arm", data, absorb="g")
    flipped = [abs(np.dot(signs, gaps)) for signs in product((1, -1), repeat=9)]
    assert test.p_value == pytest.approx(np.mean(flipped >= abs(gaps.sum()) - 1e-12))
    assert test.tidy().statistic[0] == pytest.approx(
        stats.ttest_1samp(gaps, 0).statistic * np.sqrt(9 / 8)
    )


def test_its_estimates_are_those_of_weighting_and_each_arm_is_tested_against_the_first():
    data, keywords = trial(7, (9, 5, 6)), {"absorb": "g"}
    quantiles = [0.2137, 0.5171]
    for test, fit in (
        (
            permutation_test("y ~ C(arm)", data, draws=99, **keywords),
            ivate("y ~ C(arm)", data, **keywords),
        ),
        (
            permutation_test("y ~ C(arm)", data, quantiles, draws=99, **keywords),
            ivqte("y ~ C(arm)", data, quantiles=quantiles, **keywords),
        ),
    ):
        pd.testing.assert_frame_equal(test.tidy().iloc[:, :3], fit.tidy().iloc[:, :3])
    alone = permutation_test(
        "y ~ I(arm == 2)", data.query("arm != 1"), quantiles, draws=99, **keywords
    )
    assert alone.tidy().p_value.tolist() == test.tidy().p_value.tolist()[2:]


def test_an_instrument_is_tested_in_the_treatments_place_and_covariates_add_power():
    data = draw(300)
    instrumented, reduced, bare = (
        permutation_test(f, data, draws=99) for f in (IV, "y ~ z + x1 + x2", "y ~ z")
    )
    assert instrumented.tidy().equals(reduced.tidy())
    assert "effects of the instrument" in " ".join(str(instrumented).split())
    residual = data.y - np.polyval(np.polyfit(data.x1, data.y, 1), data.x1)
    by_hand = permutation_test("y ~ z", data.assign(y=residual), draws=99)
    pd.testing.assert_frame_equal(
        permutation_test("y ~ z + x1", data, draws=99).tidy().drop(columns="estimate"),
        by_hand.tidy().drop(columns="estimate"),
    )
    assert not bare.tidy().equals(reduced.tidy())


def test_the_seed_and_not_the_workers_decide_the_draws():
    data = trial(1, (3000, 2000)).assign(y=lambda rows: rows.y2)
    first, again, other = (
        permutation_test("y ~ arm", data, QUARTILES, draws=2500, **keywords).tidy()
        for keywords in ({}, {"n_jobs": 2}, {"seed": 1})
    )
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("quantiles", [None, QUARTILES])
def test_an_exact_test_is_blind_to_order_units_labels_and_unused_rows(quantiles):
    data = trial(3, (2, 2), 3).assign(y=lambda rows: rows.y.round(1))

    def found(rows, formula="y ~ arm + x", **keywords):
        test = permutation_test(
            formula, rows, quantiles, absorb="g", cluster="c", weights="w", **keywords
        )
        return [*test.tidy().statistic, *test.tidy().p_value, test.p_value]

    for other in (
        found(data.sample(frac=1, random_state=0)),
        found(data.assign(y=1e6 + 1234.5 * data.y, x=150 + 0.0037 * data.x, w=7 * data.w)),
        found(
            data.assign(
                arm=np.where(data.arm, "treated", "control"), g=-data.g, c=data.c.astype(str)
            )
        ),
        found(pd.concat([data, data.assign(y=np.nan), data.assign(w=0.0)], ignore_index=True)),
        found(
            pd.concat([data.eval("keep = 1"), data.eval("keep = 0")], ignore_index=True),
            subset="keep == 1",
        ),
        found(data.to_dict("list")),
    ):
        assert other == pytest.approx(found(data), rel=1e-6)


def test_it_stores_and_exports(tmp_path):
    test = permutation_test("y ~ C(arm)", trial(1, (30, 20, 20)), QUARTILES, draws=199)
    stored = pickle.loads(pickle.dumps(test))
    assert (stored.p_value, str(stored)) == (test.p_value, str(test))
    for extension, read in READERS.items():
        stored.summary(stars=True).save(path := tmp_path / f"t.{extension}")
        assert any("Whole curve" in text for line in read(path) for text, _ in line)


def test_what_cannot_work_says_why():
    data = trial(4, (3, 3), 4).eval("row = x > 0")
    for formula, keywords, message in [
        ("y ~ arm", {"cluster": "g"}, "arm varies within the clusters of g.*absorb="),
        ("y ~ arm", {"cluster": "c", "absorb": "row"}, "lie in several strata"),
        ("y ~ arm", {"cluster": ["c", "row"]}, "one kind of unit"),
        ("y ~ arm", {"absorb": "c"}, "nothing to permute.*cluster="),
        ("y + y2 ~ arm", {}, "one outcome"),
        ("y ~ arm * x", {}, "no equation for arm:x"),
        ("y ~ x", {}, "must be 0 or 1"),
        ("y ~ arm + x", {"quantiles": 0.5, "studentise": False}, "cannot use covariates"),
        ("y ~ arm", {"quantiles": 50}, "strictly between"),
        ("y ~ arm", {"draws": 0}, "at least 2"),
        ("y ~ arm", {"n_jobs": 0}, "no worker"),
        ("y ~ arm", {"studentize": True}, "studentise"),
        ("y ~ arms", {}, "Did you mean 'arm'"),
    ]:
        with pytest.raises(IvqteError, match=message):
            permutation_test(formula, data, **keywords)
    with pytest.warns(IvqteWarning, match="With 20 assignments, no p-value can be below 0.1"):
        permutation_test("y ~ arm", data.query("g == 0"), cluster="c")
    with pytest.warns(IvqteWarning, match="12 rows dropped, in strata"):
        permutation_test("y ~ arm", data.query("g > 0 or arm == 0"), absorb="g", draws=99)


def test_the_adjusted_estimate_is_the_regressions():
    data = Trial(1, (10, 10), 5).sample(np.random.default_rng(0))
    data = data.assign(u=np.cos(data.c), v=np.sqrt(data.c % 7))
    found = permutation_test("y ~ arm + u + v", data, cluster="c", draws=99).tidy()
    assert found.estimate[0] == pytest.approx(ivate("y ~ arm + u + v", data, "ols").params["arm"])


def test_a_stratum_that_lacks_an_arm_still_serves_the_other_arms():
    data = Trial(8, (2, 2, 2)).sample(np.random.default_rng(0)).query("g > 0 or arm < 2")
    with pytest.warns(IvqteWarning, match="2 rows dropped"):
        found = permutation_test("y ~ C(arm)", data, absorb="g", draws=99).tidy()
    alone = permutation_test("y ~ arm", data, absorb="g", draws=99, subset="arm < 2").tidy()
    assert found.p_value[0] == alone.p_value[0]
