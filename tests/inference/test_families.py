"""P-values that are adjusted for a family of tests."""

import csv

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from benchmarks.studies.trials import Trial
from ivqte import IvqteError, IvqteWarning, compare, ivate, ivqte, multiple_testing, table
from tests.support import QUARTILES, outside


def trial(*shape):
    return Trial(*shape).sample(np.random.default_rng(3), effect=0.25)


def test_stars_four_scores_match_the_reference():
    scores = ["readk", "mathk", "read1", "math1"]
    star = outside("star.csv").dropna(subset=scores).query("stark in ['regular', 'regular+aide']")
    fits = ivate(f"{' + '.join(scores)} ~ I(stark != 'regular')", star, "ols")
    found = multiple_testing(fits, draws=100_000)
    assert (found.outcome.tolist(), fits["readk"].nobs) == (scores, 2752)
    # The reference's are from Student's t with 2,750 degrees of freedom, and ours from the normal.
    np.testing.assert_allclose(found.p_value, [0.811298, 0.282045, 0.499591, 0.337872], atol=1e-4)
    np.testing.assert_allclose(found.p_stepdown, [0.811, 0.613, 0.709, 0.616], atol=0.006)
    # StatsPAI's 2,000 resamples have a Monte Carlo error of 0.011.
    np.testing.assert_allclose(found.p_stepdown, [0.8265, 0.6310, 0.7330, 0.6405], atol=0.033)


def test_holm_and_the_q_values_match_statsmodels_over_outcomes_groups_arms_and_quantiles():
    data = trial(1, (500, 400, 400)).eval("half = c % 2")
    fits = ivqte("y + y2 ~ C(arm)", data, quantiles=QUARTILES, by="half")
    found = multiple_testing(fits)
    assert found.p_value.tolist() == fits.tidy().p_value.tolist()
    assert found.group.tolist() == [f"half = {half}" for half in fits.tidy().half]
    for column, method in (("p_holm", "holm"), ("q_value", "fdr_bh")):
        np.testing.assert_allclose(found[column], multipletests(found.p_value, method=method)[1])
    assert found.eval("p_value <= p_stepdown <= p_holm").all()
    assert (found.p_joint == found.p_stepdown.min()).all()


@pytest.mark.parametrize("keywords", [{}, {"cluster": "c"}])
def test_two_tests_follow_the_bivariate_normal_with_the_correlation_that_compare_implies(keywords):
    data = trial(1, (150, 150), 4).eval("y = y - 0.05 * arm")
    a, b = ivate("y ~ arm", data, **keywords), ivate("y2 ~ arm", data.iloc[100:], **keywords)
    first, second, gap = (fit.std_errors["arm"] for fit in (a, b, compare(a, b)))
    rho, found = (
        (first**2 + second**2 - gap**2) / (2 * first * second),
        multiple_testing(a, b, draws=200_000),
    )
    z = stats.norm.isf(found.p_value.min() / 2)
    inside = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(
        [z, z], lower_limit=[-z, -z]
    )
    assert rho > 0.6
    assert found.p_stepdown.min() == pytest.approx(1 - inside, abs=0.004)
    if not keywords:  # the clusters would still be shared
        apart = multiple_testing(a, b, shared=False, draws=200_000).p_stepdown.min()
        assert apart == pytest.approx(1 - (1 - found.p_value.min()) ** 2, abs=0.004)


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
def test_a_repeated_test_costs_nothing_and_students_t_carries_over():
    data = trial(1, (5, 4), 20)
    fits = [ivate(f"I({k} * y) ~ arm", data, cluster="c") for k in (1, 2, 3)]
    found = multiple_testing(fits, draws=200_000)
    assert found.p_value[0] > 2 * stats.norm.sf(abs(fits[0].tidy().statistic[0]))
    np.testing.assert_allclose(found.p_stepdown, found.p_value, atol=0.004)


def test_a_table_prints_them_in_a_row_or_beneath():
    fits = ivate("y + y2 + y3 ~ arm + x", trial(1, (150, 150)), "ols")
    expected = multiple_testing(fits).round(3)
    lines = {
        line[0]: line[1:]
        for line in csv.reader(
            table(fits, rows=["arm", "p_stepdown", "q_value"]).to_csv().splitlines()
        )
    }
    assert list(map(float, lines["Step-down p-value"])) == expected.p_stepdown.tolist()
    assert list(map(float, lines["q-value"])) == expected.q_value.tolist()
    text = table(fits, beneath="p_holm").to_csv()
    assert ",".join(f"[{p:.3f}]" for p in expected.p_holm) in text
    assert "allow for 3 tests" in text


def test_names_terms_and_bad_input():
    data = trial(1, (150, 150))
    ols, weighted = ivate("y ~ arm + x", data, "ols"), ivate("y ~ arm + x", data)
    assert multiple_testing({"A": ols, "B": weighted}).fit.tolist() == ["A", "B"]
    assert multiple_testing(ols, weighted).fit.tolist() == ["(1)", "(2)"]
    assert multiple_testing(ols, weighted, terms=["arm", "x"]).term.tolist() == ["arm", "x", "arm"]
    with pytest.warns(IvqteWarning, match="share rows"):
        multiple_testing(ols.without_data(), weighted)
    for given, keywords, message in [
        ([], {}, "no fits"),
        (ols.tidy(), {}, "not a DataFrame"),
        (ols, {"terms": "arms"}, "Did you mean 'arm'"),
        (ols, {"method": "holm"}, "no keyword"),
    ]:
        with pytest.raises(IvqteError, match=message):
            multiple_testing(given, **keywords)


def test_a_p_value_beyond_the_simulation_is_still_adjusted():
    data = Trial(1, (500, 500)).sample(np.random.default_rng(0), effect=2.0)
    least = multiple_testing(ivate("y + y2 + y3 ~ arm", data)).iloc[0]
    assert 0 < least.p_value < 1e-8
    assert least.p_stepdown == 3 * least.p_value
