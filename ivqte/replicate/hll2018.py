"""Hsu, Lai and Lieli (2018): their simulations, and Job Corps against JTPA."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte import Kernel, Logit, datasets, describe, ivate, ivqte, unconfoundedness_test
from ivqte.base.progress import track
from ivqte.replicate import hll_design as design
from ivqte.replicate.comparison import Replication, compare, plain_table
from ivqte.replicate.published import hll2018 as published
from ivqte.report.layout import Column, Row

QUICK, FULL = 40, 1000  # replications
# The paper's bandwidth with a plain product kernel. Its boundary kernel gives a larger RIMSE.
SIMULATION_KERNEL = Kernel(degree=0, constant=3.2, rate=1 / 7)
APPLICATION_KERNEL = Kernel(degree=0, constant=1.0, rate=1 / 3)
COVARIATES = "age + minority + education"
FORMULA = f"earnings ~ participates + {COVARIATES}"
SCORES = {
    "Constant": "1",
    "Linear": COVARIATES,
    "Interaction": f"({COVARIATES})**2",
    "Quadratic": f"({COVARIATES})**2 + I(age**2)",
}
QUANTILES = np.arange(5, 46) / 50
# As in the paper, JTPA's earnings over 30 months become weekly ones in Job Corps' dollars.
_WEEKS, _TO_1998_DOLLARS = 130, 1.3145
_LEVEL = 0.9  # of the paper's bands
_RANKS = {"males": (0.2, 0.4), "females": (0.3, 0.5)}  # of the earners who get more school


def run(replications: int = QUICK) -> Replication:
    groups = samples()  # first, so that absent data stop the run before the long simulations
    out = simulations(replications, published.SIMULATIONS)
    application(out, groups)
    return out


def simulations(replications: int, tables: dict[str, dict[tuple[int, int], str]]) -> Replication:
    """Tables I and II, or the rows of them that `tables` has. They need no data."""
    out = Replication()
    statistics = ("IBias", "RIMSE", "Coverage")
    columns = [Column(name, effect) for effect in ("QCTE", "QCTT") for name in statistics]
    for number, printed in tables.items():
        ours, theirs = {}, {}
        for n, m in track(printed, f"Table {number}", len(printed)):
            study = partial(_study, n, m, replications, transformed=number == "I")
            ours[f"{n} / {m}"] = [*study(target="all"), *study(target="treated")]
            theirs[f"{n} / {m}"] = " ".join(printed[n, m].split()[1::3])  # each target's RIMSE
        rimse = {row: values[1::3] for row, values in ours.items()}
        out.cells += compare(f"Table {number}, RIMSE", theirs, rimse, ["QCTE", "QCTT"], share=0.15)
        out.tables[f"table_{len(number)}"] = plain_table(
            f"Simulation Results ({'Transformed' if number == 'I' else 'Independent'} Case)",
            columns,
            [Row(f"n / n* = {row}", _three_decimals(values)) for row, values in ours.items()],
            f"{replications:,} replications of the paper's estimator with a plain Epanechnikov kernel, "
            "h = 3.2 s n^(-1/7). Coverage is that of the 90% uniform band.",
        )
    out.remarks.append(
        "Only RIMSE is compared: the uncorrected kernel's bias keeps its band below the published coverage."
    )
    if replications < FULL:
        out.remarks.append(
            f"With {replications} replications RIMSE is noisy; --full runs {FULL:,}."
        )
    return out


def _three_decimals(values: list[float]) -> tuple[str, ...]:
    return tuple(f"{value:.3f}" for value in values)


def _study(n: int, m: int, replications: int, *, transformed: bool, target: str) -> list[float]:
    """IBias, RIMSE and coverage, with n rows of data and m of counterfactual covariates."""
    truth, errors, covered = design.truth(transformed=transformed, target=target), [], []
    for seed in range(replications):
        rng = np.random.default_rng([n, m, seed])
        data = design.status_quo(n, rng)
        new_rows = partial(design.shrink, rows=m) if transformed else design.independent(m, rng)
        band = ivqte(
            design.FORMULA,
            data,
            quantiles=design.QUANTILES,
            counterfactual=new_rows,
            target=target,
            vcov="analytic",
            smoother=SIMULATION_KERNEL,
            draws=1000,
            progress=False,
        ).band(_LEVEL)
        errors.append(band.estimate - truth)
        covered.append(not ((band.lower > truth) | (band.upper < truth)).any())
    return [*design.integrated_errors(np.array(errors)), float(np.mean(covered))]


def samples() -> dict[str, pd.DataFrame]:
    """The four samples, with the same column names."""
    corps = datasets.load("jobcorps").dropna(subset=["EARNY4", "participation", "hs_ged"])
    corps = corps.assign(
        earnings=corps.EARNY4,
        participates=corps.participation,
        offered=corps.assignment,
        age=corps.age_cat,
        minority=corps.race_eth != 1,
        education=corps.hs_ged,
    )
    jtpa = datasets.load("jtpa").query("hsorged in (0, 1)")
    jtpa = jtpa.assign(
        earnings=jtpa.earnings / _WEEKS * _TO_1998_DOLLARS,
        participates=jtpa.training,
        offered=jtpa.assignmt,
        minority=jtpa.black + jtpa.hispanic > 0,
        education=jtpa.hsorged,
        female=1 - jtpa.sex,
    )
    return {
        f"{name}, {sex}": data[data.female == female]
        for name, data in (("Job Corps", corps), ("JTPA", jtpa))
        for female, sex in enumerate(("males", "females"))
    }


def application(out: Replication, groups: dict[str, pd.DataFrame]) -> None:
    """Add Tables III and IV, and Figures 2 to 5."""
    _table_iii(out, groups)
    _table_iv(out, groups)
    _figures(out, groups)


def _table_iv(out: Replication, groups: dict[str, pd.DataFrame]) -> None:
    formula = f"earnings ~ participates | offered + {COVARIATES}"
    p_values = {
        name: [
            unconfoundedness_test(formula, rows, propensity=Logit(terms)).p_value
            for terms in SCORES.values()
        ]
        for name, rows in groups.items()
    }
    out.cells += compare("Table IV", published.TABLE_IV, p_values, SCORES, units=3)
    out.tables["table_4"] = plain_table(
        "Unconfoundedness Test Results",
        [Column("Obs."), *(Column(name, "Specification") for name in SCORES)],
        [
            Row(name, (f"{len(groups[name]):,}", *_three_decimals(p_values[name])))
            for name in groups
        ],
        "P-values of Donald, Hsu and Lieli's test, with the random offer as the instrument.",
    )


def _figures(out: Replication, groups: dict[str, pd.DataFrame]) -> None:
    for letter, sex in zip("ab", _RANKS, strict=True):
        corps = groups[f"Job Corps, {sex}"]
        out.figures[f"figure_2{letter}"] = partial(_figure_2, corps, sex)
        out.figures[f"figure_3{letter}"] = partial(_figure_3, corps, groups[f"JTPA, {sex}"], sex)
        out.figures[f"figure_4{letter}"] = partial(_figure_4, corps, sex)
        same = _fit(corps, partial(_more_school, sex)).test("status_quo")
        out.remarks.append(
            f"Figure 4{letter}: the test that more school leaves the effect unchanged has p = {same.p_value:.3f}."
        )
    for letter, case in zip("abcdef", _cases(groups).items(), strict=True):
        out.figures[f"figure_5{letter}"] = partial(_figure_5, *case)


def _table_iii(out: Replication, groups: dict[str, pd.DataFrame]) -> None:
    names = ["earnings", "age", "minority", "education"]
    labels = {"participates": "Participates", "participates = 1": "Yes", "participates = 0": "No"}
    out.tables["table_3"] = shown = describe(
        groups, names, "participates", labels=labels, digits=2, title="Summary Statistics"
    )
    means = ["participants", "others", "difference"]
    columns = [*means, "participants' deviation", "others' deviation", "t"]
    for panel, rows in shown.tidy().query("by != ''").groupby("panel", sort=False):
        ours = {
            name: [*cells["mean"], *cells.std_dev.fillna(cells.statistic)]
            for name, cells in rows.groupby("variable")
        }
        ours["count"] = rows["count"].tolist()[:6]
        out.cells += compare(f"Table III, {panel}", published.TABLE_III[panel], ours, columns)


def _fit(data: pd.DataFrame, new_rows: Any = None, smoother: Kernel = APPLICATION_KERNEL) -> Any:
    return ivqte(
        FORMULA,
        data,
        "counterfactual",
        QUANTILES,
        counterfactual=new_rows,
        vcov="analytic",
        smoother=smoother,
        level=_LEVEL,
    )


def _more_school(sex: str, rows: pd.DataFrame) -> pd.DataFrame:
    chosen = rows.earnings.between(*rows.earnings.quantile(_RANKS[sex]))
    return rows.assign(education=rows.education.mask(chosen, 1))


def _figure_2(corps: pd.DataFrame, sex: str, axes: Any) -> None:
    _fit(corps).plot(ax=axes, label="Quantile effect")
    ivate(FORMULA, corps, "counterfactual", smoother=APPLICATION_KERNEL).plot(ax=axes, band=None)
    axes.set_title(f"Job Corps, {sex}")


def _figure_3(corps: pd.DataFrame, jtpa: pd.DataFrame, sex: str, axes: Any) -> None:
    young = jtpa[jtpa.age <= corps.age.max()]
    if sex == "males":
        _fit(corps, young).plot(ax=axes, label="Job Corps, carried to them")
        for label, terms in (("compliers", "participates | offered"), ("the offer", "offered")):
            fit = ivqte(f"earnings ~ {terms} + {COVARIATES}", young, quantiles=QUANTILES)
            fit.plot(ax=axes, label=f"JTPA, {label}", band=None)
        axes.set(title="JTPA males of Job Corps age", ylabel="Effect on earnings")
    else:
        _fit(jtpa, corps).plot(ax=axes, label="JTPA, carried to those of JTPA age")
        _fit(corps).plot(ax=axes, label="Job Corps", band=None)
        axes.set_title("Job Corps females")


def _figure_4(corps: pd.DataFrame, sex: str, axes: Any) -> None:
    _fit(corps, partial(_more_school, sex)).plot(ax=axes, label="With more school")
    _fit(corps).plot(ax=axes, label="Actual", band=None)
    axes.set_title(f"Job Corps, {sex}")


def _cases(groups: dict[str, pd.DataFrame]) -> dict[str, tuple[pd.DataFrame, Any]]:
    """The data and the counterfactual behind each curve of Figures 2 to 4."""
    men, women = groups["Job Corps, males"], groups["Job Corps, females"]
    jtpa_men = groups["JTPA, males"]
    return {
        "Job Corps, males": (men, None),
        "Job Corps, females": (women, None),
        "Job Corps for JTPA males": (men, jtpa_men[jtpa_men.age <= men.age.max()]),
        "JTPA for Job Corps females": (groups["JTPA, females"], women),
        "Job Corps, males with more school": (men, partial(_more_school, "males")),
        "Job Corps, females with more school": (women, partial(_more_school, "females")),
    }


def _figure_5(title: str, case: tuple[pd.DataFrame, Any], axes: Any) -> None:
    """Appendix C: a bandwidth that reaches the next year of age, and ages made continuous."""
    rng = np.random.default_rng(0)

    def blurred(rows: Any) -> Any:
        if not isinstance(rows, pd.DataFrame):
            return rows
        return rows.assign(age=rows.age + rng.uniform(-0.5, 0.5, len(rows)))

    fits = {
        "As in the text": _fit(*case),
        "A bandwidth of 1.5 years": _fit(*case, Kernel(degree=0, bandwidth=1.5)),
        "Age with noise": _fit(*map(blurred, case)),
    }
    for label, fit in fits.items():
        fit.plot(ax=axes, label=label, band=None)
    axes.set_title(title)
