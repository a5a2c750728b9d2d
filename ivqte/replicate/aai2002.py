"""Abadie, Angrist and Imbens (2002): JTPA training and the quantiles of earnings."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte import Logit, Series, datasets, describe, ivate, ivqte, table
from ivqte.numerics.arrays import Floats
from ivqte.replicate.comparison import Replication, by_row, compare, plain_table
from ivqte.replicate.published import aai2002 as published
from ivqte.report.layout import Column, Row
from ivqte.results.result import Result

QUANTILES = (0.15, 0.25, 0.5, 0.75, 0.85)
_SHOWN = ["hsorged", "black", "hispanic", "married", "wkless13"]
_HIDDEN = ["age2225", "age2629", "age3035", "age3644", "age4554", "class_tr", "ojt_jsa", "f2sms"]
COVARIATES = {"Men": [*_SHOWN, *_HIDDEN], "Women": [*_SHOWN, "afdc", *_HIDDEN]}
# The series of the paper's Appendix B, for conditional and for unconditional quantiles.
CONDITIONAL = {"Men": "poly(earnings, 5)", "Women": "poly(earnings, 3) * class_tr"}
UNCONDITIONAL = {"Men": "poly(earnings, 5)", "Women": "poly(earnings, 6)"}
_PANELS = {"Men": "A. Men", "Women": "B. Women"}
_IMPACT = "% Impact of Training"
LABELS = {
    "earnings": "30-month earnings",
    "training": "Training",
    "assignmt": "Assignment",
    "age": "Age",
    "hsorged": "High school or GED",
    "black": "Black",
    "hispanic": "Hispanic",
    "married": "Married",
    "wkless13": "Worked less than 13 weeks",
    "afdc": "AFDC",
    "assignmt = 1": "Treatment",
    "assignmt = 0": "Control",
    "training = 1": "Trainees",
    "training = 0": "Non-trainees",
}
# Each table's fits, by the table's number and the sex, and then by the columns' heading.
_Fits: TypeAlias = dict[tuple[str, str], dict[str, Result]]
_TITLES = {
    "II": "Quantile Regression and OLS Estimates",
    "III": "Quantile Treatment Effects and 2SLS Estimates",
}


def run() -> Replication:
    data = datasets.load("jtpa")
    samples = {"Men": data[data.sex == 1], "Women": data[data.sex == 0]}
    fits = {
        (number, sex): _fits(number, sex, rows)
        for number in _TITLES
        for sex, rows in samples.items()
    }
    out = Replication()
    _table_i(out, samples)
    for number in _TITLES:
        _effects_table(out, number, fits, samples)
    _table_iv(out, fits, samples)
    out.remarks.append(
        "The women's estimates that differ are not other solutions of the same problem: the "
        "published ones miss the least loss, by up to 0.001%."
    )
    return out


def _fits(number: str, sex: str, rows: pd.DataFrame) -> dict[str, Result]:
    covariates = " + ".join(COVARIATES[sex])
    if number == "II":
        formula = f"earnings ~ training + {covariates}"
        quantile = ivqte(formula, rows, "kappa", QUANTILES, bandwidth="paper", vcov="analytic")
        return {"OLS": ivate(formula, rows, "kappa"), "Quantile": quantile}
    formula = f"earnings ~ training | assignmt + {covariates}"
    steps: dict[str, Any] = {"propensity": Logit("1"), "projection": Series(CONDITIONAL[sex])}
    quantile = ivqte(formula, rows, "kappa", QUANTILES, bandwidth="paper", vcov="analytic", **steps)
    return {"2SLS": ivate(formula, rows, "2sls"), "Quantile": quantile}


def _without_training(fit: Result, rows: pd.DataFrame) -> Floats:
    """The fit at the trainees' mean covariates, with training set to zero (their footnote 9)."""
    means = rows[rows.training == 1].mean(numeric_only=True).to_frame().T
    return np.ravel(fit.predict(means.assign(training=0)))


def _table_i(out: Replication, samples: dict[str, pd.DataFrame]) -> None:
    names = list(published.TABLE_I_MEANS["Women"])
    panels = {_PANELS[sex]: rows for sex, rows in samples.items()}
    out.tables["table_1"] = shown = describe(panels, names, ["assignmt", "training"], labels=LABELS)
    numbers = shown.tidy().assign(under=lambda t: t.std_dev.fillna(t.statistic))
    columns = ["all", "offered", "control", "by offer", "trainees", "others", "by training"]
    for sex in samples:
        rows = numbers[numbers.panel == _PANELS[sex]].groupby("variable")
        for printed, column, what in (
            (published.TABLE_I_MEANS, "mean", "means"),
            (published.TABLE_I_UNDER, "under", "deviations and t statistics"),
        ):
            name = f"Table I, {sex.lower()}, {what}"
            out.cells += compare(name, printed[sex], rows[column].agg(list), columns, units=1)


def _effects_table(
    out: Replication, number: str, fits: _Fits, samples: dict[str, pd.DataFrame]
) -> None:
    impact, columns = {}, ["mean", *QUANTILES]
    for sex, rows in samples.items():
        pair, key = fits[number, sex].values(), (number, sex)
        estimates = by_row(pair, "estimate", published.ESTIMATES[key])
        errors = by_row(pair, "std_error", published.ESTIMATES[key])
        base = np.concatenate([_without_training(fit, rows) for fit in pair])
        impact[_PANELS[sex]] = percent = (100 * np.array(estimates["training"]) / base).tolist()
        name = f"Table {number}, {sex.lower()}"
        out.cells += compare(
            f"{name}, estimates", published.ESTIMATES[key], estimates, columns, units=1
        )
        out.cells += compare(
            f"{name}, standard errors", published.ERRORS[key], errors, columns, units=1, share=0.01
        )
        out.cells += compare(
            f"{name}, impact", {"%": published.IMPACT[key]}, {"%": percent}, columns, units=1
        )
    # Up to III, a Roman numeral is as long as it is large.
    out.tables[f"table_{len(number)}"] = table(
        {_PANELS[sex]: fits[number, sex] for sex in samples},
        rows=["training", _IMPACT, *_SHOWN, "afdc", "Intercept"],
        labels=LABELS,
        extra={_IMPACT: impact},
        title=_TITLES[number],
        notes="The fits also include the recommended service, age group and second follow-up.",
    )


def _table_iv(out: Replication, fits: _Fits, samples: dict[str, pd.DataFrame]) -> None:
    body = []
    for sex, rows in samples.items():
        projection = Series(UNCONDITIONAL[sex])
        compliers = ivqte(
            "earnings ~ training | assignmt", rows, "weighting", QUANTILES, projection=projection
        )
        untrained = rows.earnings[rows.training == 0]
        non_trainees = np.quantile(untrained, QUANTILES, method="inverted_cdf")
        conditional = (_without_training(fits[n, sex]["Quantile"], rows) for n in ("III", "II"))
        values = [compliers.distributions.quantiles().Y0, non_trainees, *conditional]
        ours = dict(zip(published.TABLE_IV[sex], values, strict=True))
        out.cells += compare(
            f"Table IV, {sex.lower()}", published.TABLE_IV[sex], ours, QUANTILES, units=1
        )
        body.append(Row(_PANELS[sex], kind="panel"))
        body += [Row(label, tuple(f"{v:,.0f}" for v in row)) for label, row in ours.items()]
    out.tables["table_4"] = plain_table(
        "30-Month Earnings Quantiles Without Training",
        [Column(f"{tau:.2f}", "Quantile") for tau in QUANTILES],
        body,
        "Almost no control trained, so compliers stand for trainees. The conditional rows evaluate "
        "Tables III and II at the trainees' mean covariates, with training set to zero.",
    )
