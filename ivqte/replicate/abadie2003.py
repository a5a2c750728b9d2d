"""Abadie (2003): 401(k) participation and saving. It runs on shipped data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte import Series, datasets, describe, ivate, table
from ivqte.replicate.comparison import Replication, by_row, compare
from ivqte.replicate.published import abadie2003 as published

COVARIATES = "inc + age25 + age25sq + marr + fsize"
# The paper does not give the order of the series in income. Six reproduces its Table 2.
SCORE_TERMS = "poly(inc, 6) + C(age):C(marr)"
FIRST_STEP: dict[str, Any] = {"propensity": Series(SCORE_TERMS), "trim": None}
LABELS = {
    "p401k": "Participation in 401(k)",
    "e401k": "Eligibility for 401(k)",
    "assets": "Family net financial assets",
    "pira": "Participation in IRA",
    "income": "Family income",
    "inc": "Family income (in thousand $)",
    "age": "Age",
    "age25": "Age (minus 25)",
    "age25sq": "Age (minus 25) squared",
    "marr": "Married",
    "fsize": "Family size",
    "p401k = 1": "Yes",
    "p401k = 0": "No",
    "e401k = 1": "Yes",
    "e401k = 0": "No",
}


def prepare() -> pd.DataFrame:
    data = datasets.load("k401k")
    return data.assign(
        assets=1000 * data.nettfa,
        income=1000 * data.inc,
        age25=data.age - 25,
        age25sq=(data.age - 25) ** 2,
    )


def run() -> Replication:
    data, out = prepare(), Replication()
    _table_1(out, data)
    _table_2(out, data)
    _table_3(out, data)
    out.figures["figure_1"] = partial(_figure_1, data)
    return out


def _table_1(out: Replication, data: pd.DataFrame) -> None:
    shown = describe(
        data, list(published.TABLE_1_MEANS), ["p401k", "e401k"], labels=LABELS, digits=2
    )
    out.tables["table_1"] = shown
    rows = shown.tidy().query("group != 'Diff.'").groupby("variable")
    columns = ["all", "participants", "non-participants", "eligibles", "non-eligibles"]
    out.cells += compare("Table 1, means", published.TABLE_1_MEANS, rows["mean"].agg(list), columns)
    out.cells += compare(
        "Table 1, deviations", published.TABLE_1_DEVIATIONS, rows.std_dev.agg(list), columns
    )


def _table_2(out: Replication, data: pd.DataFrame) -> None:
    instrumented = f"assets ~ p401k | e401k + {COVARIATES}"
    two_stage = ivate(instrumented, data, "2sls")
    fits = {
        "OLS (1)": ivate(f"assets ~ p401k + {COVARIATES}", data, "kappa"),
        "First stage (2)": two_stage.first_stage,
        "2SLS (3)": two_stage,
        "Treated (4)": ivate(instrumented, data, "kappa", **FIRST_STEP),
    }
    title = "Linear Response Functions for Family Net Financial Assets"
    terms = list(published.TABLE_2_ESTIMATES)
    out.tables["table_2"] = table(fits, rows=terms, labels=LABELS, title=title, digits=[2, 4, 2, 2])
    estimates, errors = (by_row(fits.values(), c, terms) for c in ("estimate", "std_error"))
    out.cells += compare("Table 2, estimates", published.TABLE_2_ESTIMATES, estimates, fits)
    out.cells += compare("Table 2, standard errors", published.TABLE_2_ERRORS, errors, fits)


def _table_3(out: Replication, data: pd.DataFrame) -> None:
    exogenous = partial(ivate, f"pira ~ p401k + {COVARIATES}", data, "kappa")
    instrumented = partial(ivate, f"pira ~ p401k | e401k + {COVARIATES}", data)
    kappa = partial(instrumented, "kappa", **FIRST_STEP)
    fits = [
        exogenous(),
        instrumented("2sls"),
        kappa(),
        exogenous(link="probit", loss="ml"),
        exogenous(link="probit", loss="ls"),
        instrumented("biprobit"),
        kappa(link="probit", loss="ml"),
        kappa(link="probit", loss="ls"),
        kappa(link="random_probit", loss="ls"),
    ]
    margins = [fit.margins(at="treated") for fit in fits]
    out.tables["table_3"] = table(
        margins,
        labels=LABELS,
        digits=4,
        title="Linear and Probit Response Functions for IRA Participation",
        notes="Marginal effects at the means of the treated; a change from 0 to 1 for binary "
        "terms. Linear: (1) OLS, (2) 2SLS, (3) kappa. Probit: (4) likelihood, (5) least squares, "
        "(6) bivariate, (7) kappa likelihood, (8) kappa least squares, (9) the same with a random "
        "coefficient.",
    )
    columns = [f"({place})" for place in range(1, 10)]
    for what, column, printed in (
        ("estimates", "estimate", published.TABLE_3_ESTIMATES),
        ("standard errors", "std_error", published.TABLE_3_ERRORS),
    ):
        ours = {term: np.round(row, 4) for term, row in by_row(margins, column, printed).items()}
        out.cells += compare(f"Table 3, {what}", printed, ours, columns, units=1)


def _figure_1(data: pd.DataFrame, axes: Any) -> None:
    """The first step along income, with the age and marriage cells at their sample shares."""
    fit = ivate("e401k ~ marr + poly(inc, 6) + C(age) + marr:C(age)", data, "kappa")
    cells = data.groupby(["age", "marr"]).size().rename("count").reset_index()
    grid = cells.merge(pd.DataFrame({"inc": np.linspace(10, 200, 96)}), how="cross")
    curve = (fit.predict(grid) * grid["count"] / len(data)).groupby(grid.inc).sum()
    axes.plot(curve.index, curve, color="#0072B2")
    axes.set(xlabel="Family income ($1,000)", ylabel="Probability of eligibility", ylim=(0, 0.8))
    axes.set_title("Conditional probability of eligibility for a 401(k) plan")
