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

QUICK, FULL = 40, 1000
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
_WEEKS, _TO_1998_DOLLARS = 130, 1.3145
_LEVEL = 0.9
_RANKS = {"males": (0.2, 0.4), "females": (0.3, 0.5)}  # of the earners who get more school


def run(replications: int = QUICK) -> Replication:
    groups = samples()
    first, second = simulations(replications), application(groups)
    return Replication(
        first.tables | second.tables,
        second.figures,
        first.cells + second.cells,
        first.remarks + second.remarks,
    )


def simulations(replications: int, sizes: list[tuple[int, int]] | None = None) -> Replication:
    """Tables I and II. They need no data."""
    out = Replication()
    for number, printed in published.SIMULATIONS.items():
        chosen = sizes or list(printed)
        ours = {
            f"{n} / {m}": [
                v
                for target in ("all", "treated")
                for v in _study(n, m, number == "I", target, replications)
            ]
            for n, m in track(chosen, f"Table {number}", len(chosen))
        }
        theirs = {f"{n} / {m}": " ".join(printed[n, m].split()[1::3]) for n, m in chosen}
        rimse = {row: values[1::3] for row, values in ours.items()}
        out.cells += compare(f"Table {number}, RIMSE", theirs, rimse, ["QCTE", "QCTT"], share=0.15)
        out.tables[f"table_{len(number)}"] = plain_table(
            f"Simulation Results ({'Transformed' if number == 'I' else 'Independent'} Case)",
            [
                Column(name, group)
                for group in ("QCTE", "QCTT")
                for name in ("IBias", "RIMSE", "Coverage")
            ],
            [
                Row(f"n / n* = {row}", tuple(f"{v:.3f}" for v in values))
                for row, values in ours.items()
            ],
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


def _study(
    n: int, m: int, transformed: bool, target: str, replications: int
) -> tuple[float, float, float]:
    truth, errors, covered = design.truth(transformed, target), [], []
    for seed in range(replications):
        rng = np.random.default_rng([n, m, seed])
        data = design.status_quo(n, rng)
        other = partial(design.shrink, rows=m) if transformed else design.independent(m, rng)
        band = ivqte(
            design.FORMULA,
            data,
            quantiles=design.QUANTILES,
            counterfactual=other,
            target=target,
            vcov="analytic",
            smoother=SIMULATION_KERNEL,
            draws=1000,
            progress=False,
        ).band(_LEVEL)
        errors.append(band.estimate - truth)
        covered.append(not ((band.lower > truth) | (band.upper < truth)).any())
    return (*design.integrated_errors(np.array(errors)), float(np.mean(covered)))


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


def application(groups: dict[str, pd.DataFrame]) -> Replication:
    """Tables III and IV, and Figures 2 to 5."""
    out = Replication()
    _table_iii(out, groups)
    formula = f"earnings ~ participates | offered + {COVARIATES}"
    p_values = {
        name: [
            unconfoundedness_test(formula, rows, propensity=Logit(terms)).p_value
            for terms in SCORES.values()
        ]
        for name, rows in groups.items()
    }
    out.cells += compare("Table IV", published.TABLE_IV, p_values, SCORES, 3)
    out.tables["table_4"] = plain_table(
        "Unconfoundedness Test Results",
        [Column("Obs."), *(Column(name, "Specification") for name in SCORES)],
        [
            Row(name, (f"{len(groups[name]):,}", *(f"{p:.3f}" for p in row)))
            for name, row in p_values.items()
        ],
        "P-values of Donald, Hsu and Lieli's test, with the random offer as the instrument.",
    )
    for letter, sex, ranks in (
        ("a", "males", _RANKS["males"]),
        ("b", "females", _RANKS["females"]),
    ):
        corps = groups[f"Job Corps, {sex}"]
        out.figures[f"figure_2{letter}"] = partial(_figure_2, corps, sex)
        out.figures[f"figure_3{letter}"] = partial(_figure_3, corps, groups[f"JTPA, {sex}"], sex)
        out.figures[f"figure_4{letter}"] = partial(_figure_4, corps, sex, ranks)
        same = _with_more_school(corps, ranks).test("status_quo")
        out.remarks.append(
            f"Figure 4{letter}: the test that more school leaves the effect unchanged has p = {same.p_value:.3f}."
        )
    for letter, case in zip("abcdef", _cases(groups).items(), strict=True):
        out.figures[f"figure_5{letter}"] = partial(_figure_5, *case)
    return out


def _table_iii(out: Replication, groups: dict[str, pd.DataFrame]) -> None:
    names = ["earnings", "age", "minority", "education"]
    labels = {"participates": "Participates", "participates = 1": "Yes", "participates = 0": "No"}
    out.tables["table_3"] = shown = describe(
        groups, names, "participates", labels=labels, digits=2, title="Summary Statistics"
    )
    columns = [
        "participants",
        "others",
        "difference",
        "participants' deviation",
        "others' deviation",
        "t",
    ]
    for panel, rows in shown.tidy().query("by != ''").groupby("panel", sort=False):
        ours = {
            name: [*own["mean"], *own.std_dev.fillna(own.statistic)]
            for name, own in rows.groupby("variable")
        }
        ours["count"] = rows["count"].tolist()[:6]
        out.cells += compare(f"Table III, {panel}", published.TABLE_III[panel], ours, columns)


def _fit(data: pd.DataFrame, other: Any = None, smoother: Kernel = APPLICATION_KERNEL) -> Any:
    return ivqte(
        FORMULA,
        data,
        "counterfactual",
        QUANTILES,
        counterfactual=other,
        vcov="analytic",
        smoother=smoother,
        level=_LEVEL,
    )


def _more_school(ranks: tuple[float, float], rows: pd.DataFrame) -> pd.DataFrame:
    chosen = rows.earnings.between(*rows.earnings.quantile(ranks))
    return rows.assign(education=rows.education.mask(chosen, 1))


def _with_more_school(corps: pd.DataFrame, ranks: tuple[float, float]) -> Any:
    return _fit(corps, partial(_more_school, ranks))


def _figure_2(corps: pd.DataFrame, sex: str, axes: Any) -> None:
    _fit(corps).plot(ax=axes, label="Quantile effect")
    ivate(FORMULA, corps, "counterfactual", smoother=APPLICATION_KERNEL).plot(ax=axes, band=None)
    axes.set_title(f"Job Corps, {sex}")


def _figure_3(corps: pd.DataFrame, jtpa: pd.DataFrame, sex: str, axes: Any) -> None:
    young = jtpa[jtpa.age <= corps.age.max()]
    if sex == "males":
        _fit(corps, young).plot(ax=axes, label="Job Corps, carried to them")
        for label, formula in (
            ("JTPA, compliers", "participates | offered"),
            ("JTPA, the offer", "offered"),
        ):
            ivqte(f"earnings ~ {formula} + {COVARIATES}", young, quantiles=QUANTILES).plot(
                ax=axes, label=label, band=None
            )
        axes.set(title="JTPA males of Job Corps age", ylabel="Effect on earnings")
    else:
        _fit(jtpa, corps).plot(ax=axes, label="JTPA, carried to those of JTPA age")
        _fit(corps).plot(ax=axes, label="Job Corps", band=None)
        axes.set_title("Job Corps females")


def _figure_4(corps: pd.DataFrame, sex: str, ranks: tuple[float, float], axes: Any) -> None:
    _with_more_school(corps, ranks).plot(ax=axes, label="With more school")
    _fit(corps).plot(ax=axes, label="Actual", band=None)
    axes.set_title(f"Job Corps, {sex}")


def _cases(groups: dict[str, pd.DataFrame]) -> dict[str, tuple[pd.DataFrame, Any]]:
    """The data and the counterfactual behind each curve of Figures 2 to 4."""
    corps, jtpa = (
        {sex: groups[f"{name}, {sex}"] for sex in _RANKS} for name in ("Job Corps", "JTPA")
    )
    young = jtpa["males"][jtpa["males"].age <= corps["males"].age.max()]
    return {
        **{f"Job Corps, {sex}": (corps[sex], None) for sex in _RANKS},
        "Job Corps for JTPA males": (corps["males"], young),
        "JTPA for Job Corps females": (jtpa["females"], corps["females"]),
        **{
            f"Job Corps, {sex} with more school": (corps[sex], partial(_more_school, _RANKS[sex]))
            for sex in _RANKS
        },
    }


def _figure_5(title: str, case: tuple[pd.DataFrame, Any], axes: Any) -> None:
    """Appendix C: a bandwidth that reaches the next year of age, and ages made continuous."""
    rng = np.random.default_rng(0)
    blurred = [
        own.assign(age=own.age + rng.uniform(-0.5, 0.5, len(own)))
        if isinstance(own, pd.DataFrame)
        else own
        for own in case
    ]
    fits = {
        "As in the text": _fit(*case),
        "A bandwidth of 1.5 years": _fit(*case, Kernel(degree=0, bandwidth=1.5)),
        "Age with noise": _fit(blurred[0], blurred[1]),
    }
    for label, fit in fits.items():
        fit.plot(ax=axes, label=label, band=None)
    axes.set_title(title)
