"""What each kind of plot shows of a result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design.data import CONSTANT
from ivqte.diagnostics.overview import diagnose, with_score
from ivqte.errors import IvqteError, choice
from ivqte.report import figures
from ivqte.results import uniform
from ivqte.results.distributions import distributions
from ivqte.results.record import Record
from ivqte.results.score_curve import effect_by_score
from ivqte.results.summary import Style

KINDS = ("effect", "distributions", "overlap", "balance", "coefficients", "score")
_BANDS = {
    "uniform": "uniform band",
    "discrete": "band for mass points",
    "weak_iv": "weak-instrument set",
}


def plot(
    record: Record, kind: str, ax: Any, label: str | None, band: str | None, level: float, log: Log
) -> Any:
    kind = choice("kind", kind, KINDS)
    if kind != "effect" and (band != "uniform" or label is not None):
        raise IvqteError(f"plot(kind={kind!r}) would ignore band= and label=. Remove them.")
    if kind == "coefficients":
        return _coefficients(record, ax, level)
    outcome, treatment = _titled(
        record, record.sample.roles.outcome.text, record.sample.roles.treatment.text
    )
    if kind == "effect":
        band = None if band is None else choice("band", band, (*_BANDS, "pointwise"))
        return _effect(record, ax, label, band, level, log)
    own = record.rows_for(f"plot({kind!r})")
    if kind == "distributions":
        bands, whole = distributions(record).band(level), distributions(record).cdf()
        whole = whole.iloc[:: max(1, len(whole) // 5000)]
        names = {"Y0": f"Without {treatment}", "Y1": f"With {treatment}"}
        figures.cdfs(
            ax := ax or figures.new_axes(),
            {n: bands.loc[a] for a, n in names.items()},
            {n: whole[a] for a, n in names.items()},
        )
        return figures.finish(
            ax, outcome, f"Cumulative probability, with {100 * level:g}% joint bands"
        )
    if kind == "overlap":
        design, score = with_score(own.design, own.score)
        arms = {f"{design.assignment_name} = {arm}": design.assignment == arm for arm in (0, 1)}
        figures.histograms(
            ax := ax or figures.new_axes(),
            {n: (score.values[r], design.weights[r]) for n, r in arms.items()},
        )
        return figures.finish(ax, f"Propensity score for {design.assignment_name}", "Density")
    if kind == "balance":
        balance = diagnose(own.design, own.score, own.outcomes).balance
        if balance.empty:
            raise IvqteError("The fit has no covariates to balance. Add some to the formula.")
        ax = ax or figures.new_axes(height=max(2.5, 1 + 0.25 * len(balance)))
        figures.dots(
            ax,
            _titled(record, *balance.index),
            {"Before weighting": balance.before, "After weighting": balance.after},
        )
        return figures.finish(ax, "Difference in means, in standard deviations", "")
    rows = effect_by_score(replace(record, inference=replace(record.inference, level=level)), None)
    figures.curve(
        ax := ax or figures.new_axes(), rows.estimate, _pointwise(rows, level), "Estimate"
    )
    return figures.finish(ax, f"Propensity score for {treatment}", f"Average effect on {outcome}")


def _titled(record: Record, *names: str) -> list[str]:
    style = Style(labels={CONSTANT: CONSTANT}, titles=record.sample.titles)
    return [style.label(name) for name in names]


def _pointwise(rows: pd.DataFrame, level: float) -> dict[str, pd.DataFrame]:
    ends = rows.rename(columns={"conf_low": "lower", "conf_high": "upper"})[["lower", "upper"]]
    return {f"{100 * level:g}% pointwise": ends}


def _effect(
    record: Record, ax: Any, label: str | None, band: str | None, level: float, log: Log
) -> Any:
    rows = record.tidy(level).head(len(record.values)).set_index("quantile")
    bands = _pointwise(rows, level) if band else {}
    if band in _BANDS and (len(rows) > 1 or band != "uniform"):
        bands[f"{100 * level:g}% {_BANDS[band]}"] = uniform.band(
            record, level, band, "both", None, log
        )
    title = "Effect of {} on {}".format(
        *_titled(record, record.terms[0], record.sample.roles.outcome.text)
    )
    if (
        record.quantiles is None
    ):  # a mean is drawn across the quantiles, to lie beside their effects
        ends = (0.05, 0.95) if ax is None or not ax.lines else ax.dataLim.intervalx
        rows = rows.iloc[[0, 0]].set_axis(ends)
        bands = {name: frame.iloc[[0, 0]] for name, frame in bands.items()}
    figures.curve(
        ax := ax or figures.new_axes(),
        rows.estimate,
        bands,
        label or ("Mean effect" if record.quantiles is None else "Estimate"),
        points=record.quantiles is not None,
    )
    return figures.finish(ax, "Quantile", title)


def _coefficients(record: Record, ax: Any, level: float) -> Any:
    rows = record.tidy(level)
    if record.quantiles is None:
        rows = rows[rows.term != CONSTANT]
        ax = ax or figures.new_axes(height=max(2.5, 1 + 0.3 * len(rows)))
        figures.dots(
            ax,
            _titled(record, *rows.term),
            {"Estimate": rows.estimate},
            rows.conf_high - rows.estimate,
        )
        return figures.finish(ax, f"Coefficient, with {100 * level:g}% interval", "", legend=False)
    grid = np.ravel(figures.new_axes(len(record.terms)) if ax is None else ax)
    if len(grid) < len(record.terms):
        raise IvqteError(
            f"The fit has {len(record.terms)} terms. Pass as many axes in ax=, or none."
        )
    for axes, term in zip(grid, record.terms, strict=False):
        own = rows[rows.term == term].set_index("quantile")
        figures.curve(axes, own.estimate, _pointwise(own, level), "Estimate")
        axes.set_title(figures.plain(*_titled(record, term)), fontsize="medium")
        figures.finish(axes, "Quantile", "Coefficient", legend=axes is grid[0])
    return grid
