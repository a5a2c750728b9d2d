import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linprog

from ivqte import Logit, Series, ivqte
from ivqte.replicate import aai2002
from ivqte.replicate.published import aai2002 as published
from tests.support import effect, load


@pytest.fixture(scope="module")
def cells():
    load("jtpa")
    return aai2002.run().cells


def test_the_training_rows_agree_but_for_the_known_cell(cells):
    training = [
        cell for cell in cells if cell.place[1] == "training" and "Table I," not in cell.place[0]
    ]
    assert len(training) == 48
    (odd,) = (cell for cell in training if not cell.agrees)
    assert odd.place == ("Table III, women, estimates", "training", "0.25")
    assert odd.ours == pytest.approx(670, abs=1)


@pytest.mark.parametrize("sex", ["Men", "Women"])
@pytest.mark.parametrize("number", ["II", "III"])
def test_the_default_bandwidth_also_gives_the_training_rows_errors(number, sex):
    rows = load("jtpa").query(f"sex == {int(sex == 'Men')}")
    instrument, steps = "", {}
    if number == "III":
        instrument = "| assignmt"
        steps = {"propensity": Logit("1"), "projection": Series(aai2002.CONDITIONAL[sex])}
    formula = f"earnings ~ training {instrument} + {' + '.join(aai2002.COVARIATES[sex])}"
    errors = effect(ivqte(formula, rows, "kappa", aai2002.QUANTILES, **steps))[:, 1]
    printed = np.array(published.ERRORS[number, sex]["training"].split()[1:], dtype=float)
    np.testing.assert_allclose(errors, printed, rtol=0.01)


def test_table_iv_unconditional_rows(cells):
    for row, gap in (("Unconditional, trainees", 0), ("Unconditional, non-trainees", 4)):
        gaps = [abs(cell.ours - cell.published) for cell in cells if cell.place[1] == row]
        assert len(gaps) == 10
        assert max(gaps) <= gap


def test_table_i_the_mean_columns_and_the_mens_estimates_agree(cells):
    chosen = [
        cell
        for cell in cells
        if cell.place[0].startswith("Table I,")
        or cell.place[2] == "mean"
        or (", men, " in cell.place[0] and "errors" not in cell.place[0])
        or (cell.place[0] == "Table IV, men" and cell.place[1].startswith("Conditional"))
    ]
    assert len(chosen) > 350
    assert [cell for cell in chosen if not cell.agrees] == []


@pytest.mark.parametrize(
    ("number", "place", "excess"),
    [("II", 0, 4.3e-8), ("III", 0, 4.3e-6), ("III", 1, 1.2e-5), ("III", 2, 0)],
)
def test_the_published_planes_that_differ_are_not_optimal(number, place, excess):
    """The least loss with the printed coefficients held within their rounding, over the least of all."""
    rows, tau = load("jtpa").query("sex == 0").astype({"earnings": float}), aai2002.QUANTILES[place]
    offered, share = rows.assignmt, rows.assignmt.mean()
    kappa = 1 - rows.training * (1 - offered) / (1 - share) - (1 - rows.training) * offered / share
    terms = "(y + I(y**2) + I(y**3)) * training * class_tr"
    fitted = (
        smf.ols(f"kappa ~ {terms}", rows.assign(kappa=kappa, y=rows.earnings / 1e4))
        .fit()
        .fittedvalues
    )
    weights = fitted.clip(lower=0).to_numpy() if number == "III" else np.ones(len(rows))
    columns = rows[["training", *aai2002.COVARIATES["Women"]]].astype(float).assign(Intercept=1.0)
    printed = {
        n: float(line.split()[1 + place])
        for n, line in published.ESTIMATES[number, "Women"].items()
    }

    def least(held):
        """By the dual program, in which a bound on a coefficient is a priced slack."""
        slack = np.eye(columns.shape[1])[:, columns.columns.get_indexer(list(held))]
        values = np.array(list(held.values()))
        bounds = [*np.outer(weights, [tau - 1, tau]), *[(0, None)] * 2 * len(held)]
        gains = np.concatenate([rows.earnings, values - 0.5, -values - 0.5])
        matrix = np.hstack([columns.T, slack, -slack])
        return -linprog(-gains, A_eq=matrix, b_eq=np.zeros(len(matrix)), bounds=bounds).fun

    assert least(printed) / least({}) - 1 == pytest.approx(excess, rel=0.05, abs=1e-12)
