"""Frölich and Melly (2007): the return to college, with a nearby college as the instrument."""

from functools import cache, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ivqte import Probit, datasets, describe, ivate, ivqte, table
from ivqte import compare as compare_fits
from ivqte.inference.weak_iv import ratio_set
from ivqte.replicate.comparison import Replication, compare, plain_table
from ivqte.replicate.published import fm2007 as published
from ivqte.report import figures, numbers
from ivqte.report.layout import Column, Row
from ivqte.results.result import Result

QUANTILES = np.arange(2, 19) / 20
COVARIATES = " + ".join(list(published.TABLE_2)[:-1])
_SHOWN = (0.1, 0.25, 0.5, 0.75, 0.9)


def run() -> Replication:
    data, out = prepare(), Replication()
    _table_1(out, data)
    _table_2(out, data)
    _effects(out, data)
    return out


def prepare() -> pd.DataFrame:
    data = datasets.load("card_full")
    # Potential experience: the years since school, which starts at six.
    experience = data.age76 - data.ed76 - 6
    classes = {f"f{j}": data.famed == j for j in range(1, 9)}
    return data.assign(college=data.ed76 > 12, exp76=experience, exp762=experience**2, **classes)


def _table_1(out: Replication, data: pd.DataFrame) -> None:
    out.tables["table_1"] = shown = describe(
        data, list(published.TABLE_1), title="Descriptive Statistics"
    )
    ours = shown.tidy().set_index("variable")[["count", "mean", "std_dev"]].T.to_dict("list")
    columns = ["count", "mean", "deviation"]
    out.cells += compare("Table 1", published.TABLE_1, ours, columns, units=1)


def _table_2(out: Replication, data: pd.DataFrame) -> None:
    # The table is the first step alone. Its outcome is a stand-in that no row lacks.
    formula = f"id ~ college | nearc4 + {COVARIATES}"
    fit = ivate(formula, data, propensity=Probit(), trim=None)
    first_step = fit.diagnostics()
    assert first_step.propensity is not None
    ours = first_step.propensity.T.to_dict("list")
    statistics: dict[str, list[float]] = {
        "Observations": [fit.nobs],
        "Log likelihood": [first_step.log_likelihood or np.nan],
    }
    out.cells += compare("Table 2", published.TABLE_2, ours, ["coefficient", "standard error"])
    out.cells += compare("Table 2", published.TABLE_2_FIT, statistics, ["value"])
    rows = [Row(name, tuple(numbers.show(v, 7) for v in values)) for name, values in ours.items()]
    out.tables["table_2"] = plain_table(
        "Probit Regression of the Instrument on the Covariates",
        [Column("Coefficient"), Column("Standard error")],
        rows,
        f"{fit.nobs:,} observations; log likelihood {first_step.log_likelihood:.4f}. Standard errors "
        "are from the information matrix.",
    )


def _effects(out: Replication, data: pd.DataFrame) -> None:
    """Figures 1 to 5, with the sample and the probit of Table 2."""
    instrumented = partial(
        ivqte, f"wage76 ~ college | nearc4 + {COVARIATES}", data, propensity=Probit()
    )
    exogenous = partial(ivqte, f"wage76 ~ college + {COVARIATES}", data, propensity=Probit())
    calls = {
        "Matching": partial(instrumented, "matching"),
        "Weighting": partial(instrumented, "weighting"),
        "Positive weights": partial(instrumented, "weighting", projection="series"),
        "Exogenous college": exogenous,
        "No covariates": partial(ivqte, "wage76 ~ college | nearc4", data),
    }
    fit = cache(lambda name: calls[name](quantiles=QUANTILES))

    def overlaid(
        names: list[str], axes: Any, band: Literal["pointwise", "weak_iv"] = "pointwise"
    ) -> None:
        for name in names:
            fit(name).plot(ax=axes, label=name, band=band)

    out.tables["effects"] = table(
        {name: {"Quantile": call(quantiles=_SHOWN)} for name, call in calls.items()},
        title="The Effect of College on Wages, in Cents an Hour",
        labels={"college": "College", "wage76": "Wage"},
    )
    out.figures = {
        "figure_1": lambda axes: fit("Weighting").plot("overlap", ax=axes),
        "figure_2": partial(overlaid, ["Matching", "Weighting", "Positive weights"]),
        "figure_3": partial(overlaid, ["Positive weights", "Exogenous college"]),
        "figure_4": lambda axes: _ratio(fit("Positive weights"), fit("Exogenous college"), axes),
        "figure_5": partial(overlaid, ["Positive weights"], band="weak_iv"),
    }
    out.remarks.append(
        "No cell is a treatment effect, and the effects do not match the paper's text. It reports "
        "150 cents at the bottom and 400 to 800 at the top, which lie between those with Table 2's "
        "covariates and those with none."
    )


def _ratio(instrumented: Result, exogenous: Result, axes: Any) -> None:
    """The ratio of two effects a / b, with Fieller's intervals, which are unbounded where b may be 0.

    They need the covariance of the two, which is (Var a + Var b - Var(a - b)) / 2.
    """
    both, ends = (instrumented, exogenous), []
    var_a, var_b = (fit.std_errors.to_numpy() ** 2 for fit in both)
    cov_ab = (var_a + var_b - compare_fits(*both).std_errors.to_numpy() ** 2) / 2
    for j, values in enumerate(np.column_stack([fit.params for fit in both])):
        cov = np.array([[var_a[j], cov_ab[j]], [cov_ab[j], var_b[j]]])
        pieces = ratio_set(values, cov, 0.95) if np.isfinite(cov).all() else [(np.nan, np.nan)]
        ends.append((pieces[0][0], pieces[-1][1]))
    band = pd.DataFrame(ends, columns=["lower", "upper"])
    ratio = instrumented.params["college"] / exogenous.params["college"]
    figures.curve(axes, ratio, {"95% pointwise": band}, "Ratio")
    figures.finish(axes, "Quantile", "Instrumented effect / exogenous effect")
