"""Frölich and Melly (2007): the return to college, with a nearby college as the instrument."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte import Probit, datasets, describe, ivate, ivqte, table
from ivqte.replicate.comparison import Replication, compare, plain_table
from ivqte.replicate.published import fm2007 as published
from ivqte.report import figures, numbers
from ivqte.report.layout import Column, Row
from ivqte.results.result import Result

QUANTILES = np.arange(2, 19) / 20
_SHOWN = (0.1, 0.25, 0.5, 0.75, 0.9)


def run() -> Replication:
    out = effects()
    full = datasets.load("card_full")
    first = Replication()
    _table_1(first, full)
    _table_2(first, full)
    return Replication(first.tables | out.tables, out.figures, first.cells, out.remarks)


def _table_1(out: Replication, data: pd.DataFrame) -> None:
    out.tables["table_1"] = shown = describe(
        data, list(published.TABLE_1), title="Descriptive Statistics"
    )
    ours = shown.tidy().set_index("variable")[["count", "mean", "std_dev"]].T.to_dict("list")
    out.cells += compare("Table 1", published.TABLE_1, ours, ["count", "mean", "deviation"], 1)


def _table_2(out: Replication, data: pd.DataFrame) -> None:
    experience = data.age76 - data.ed76 - 6
    data = data.assign(
        exp76=experience, exp762=experience**2, **{f"f{j}": data.famed == j for j in range(1, 9)}
    )
    # The table is the first step alone. Its outcome is a stand-in that no row lacks.
    formula = f"id ~ I(ed76 > 12) | nearc4 + {' + '.join(list(published.TABLE_2)[:-1])}"
    fit = ivate(formula, data, propensity=Probit(), trim=None)
    found = fit.diagnostics()
    assert found.propensity is not None
    ours = found.propensity.T.to_dict("list")
    whole: dict[str, list[float]] = {
        "Observations": [fit.nobs],
        "Log likelihood": [found.log_likelihood or np.nan],
    }
    out.cells += compare("Table 2", published.TABLE_2, ours, ["coefficient", "standard error"])
    out.cells += compare("Table 2", published.TABLE_2_FIT, whole, ["value"])
    rows = [Row(name, tuple(numbers.show(v, 7) for v in values)) for name, values in ours.items()]
    out.tables["table_2"] = plain_table(
        "Probit Regression of the Instrument on the Covariates",
        [Column("Coefficient"), Column("Standard error")],
        rows,
        f"{fit.nobs:,} observations; log likelihood {found.log_likelihood:.4f}. Standard errors "
        "are from the information matrix.",
    )


def prepare() -> tuple[pd.DataFrame, str]:
    """The shipped sample of wage earners, and the covariates of Table 2 as it can give them."""
    data = datasets.load("card")
    for name, parent in (("daded", data.fatheduc), ("momed", data.motheduc)):
        data[name], data[f"no{name}"] = parent.fillna(parent.mean()), parent.isna()
    regions = " + ".join(f"reg66{j}" for j in range(2, 10))
    covariates = (
        f"KWW + exper + expersq + black + smsa + south + smsa66 + {regions} + daded + momed + "
        "nodaded + nomomed + momdad14 + sinmom14"
    )
    return data.assign(college=data.educ > 12), covariates


def effects() -> Replication:
    """Figures 1 to 5 and their numbers, on shipped data."""
    data, covariates = prepare()
    instrumented = partial(
        ivqte, f"wage ~ college | nearc4 + {covariates}", data, propensity=Probit()
    )
    calls = {
        "Matching": partial(instrumented, "matching"),
        "Weighting": partial(instrumented, "weighting"),
        "Positive weights": partial(instrumented, "weighting", projection="series"),
        "Exogenous college": partial(
            ivqte, f"wage ~ college + {covariates}", data, propensity=Probit()
        ),
    }
    fit = cache(lambda name: calls[name](quantiles=QUANTILES))
    out = Replication()
    shown = {name: [call(quantiles=_SHOWN)] for name, call in calls.items()}
    out.tables["effects"] = table(
        {name: {"Quantile": fits[0]} for name, fits in shown.items()},
        title="The Effect of College on Wages, in Cents an Hour",
        labels={"college": "College"},
    )
    out.figures = {
        "figure_1": lambda axes: fit("Weighting").plot("overlap", ax=axes),
        "figure_2": lambda axes: [
            fit(name).plot(ax=axes, label=name, band=None) for name in list(calls)[:3]
        ],
        "figure_3": lambda axes: [
            fit(name).plot(ax=axes, label=name, band=None) for name in list(calls)[2:]
        ],
        "figure_4": lambda axes: _ratio(fit("Positive weights"), fit("Exogenous college"), axes),
        "figure_5": lambda axes: fit("Positive weights").plot(
            ax=axes, label="Positive weights", band="weak_iv"
        ),
    }
    sets = shown["Weighting"][0].band(kind="weak_iv")
    spelled = "; ".join(
        f"{tau:g}: {row.lower:,.0f} to {row.upper:,.0f}" for tau, row in sets.iterrows()
    )
    out.remarks += [
        "The figures come with no numbers; the text reports 150 cents at the bottom and 400 to 800 at the top.",
        f"The 95% weak-instrument sets for weighting, by quantile: {spelled}.",
    ]
    return out


def _ratio(instrumented: Result, exogenous: Result, axes: Any) -> None:
    figures.curve(axes, instrumented.params["college"] / exogenous.params["college"], {}, "Ratio")
    figures.finish(axes, "Quantile", "Instrumented effect / exogenous effect", legend=False)
