"""What each kind of plot shows of a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base import guesses
from ivqte.base.findings import Log
from ivqte.derived import cdfs, uniform
from ivqte.derived.score_curve import effect_by_score
from ivqte.diagnostics.arms import balance_table, with_score
from ivqte.errors import IvqteError, choice
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.formula.roles import CONSTANT
from ivqte.record.record import COMPARISON, DECOMPOSITION, Record
from ivqte.report import figures
from ivqte.report.style import Style

KINDS = ("effect", "distributions", "overlap", "balance", "coefficients", "score")
_BANDS = {
    "uniform": "uniform band",
    "discrete": "band for mass points",
    "weak_iv": "weak-instrument set",
}


@dataclass(frozen=True)
class Look:
    """The keywords of a plot."""

    ax: Any
    label: str | None
    band: str | None  # with " alone" after it, to leave out the pointwise intervals within it
    level: float
    term: str | Sequence[str] | None
    labels: Mapping[str, str] | None
    colour: Any
    mean: bool | Record


def plot(record: Record, kind: str, look: Look, log: Log) -> Any:
    guesses.refuse_foreign("kind", kind)
    if kind == "score" and record.method != "matching":
        raise IvqteError(
            'plot("score") draws the effect at each score, which only matching estimates. For the '
            'scores themselves, use plot("overlap").'
        )
    kind, ax, level = choice("kind", kind, KINDS), look.ax, look.level
    if kind != "effect" and (look.band != "uniform" or look.label is not None):
        raise IvqteError(f"plot(kind={kind!r}) would ignore band= and label=. Remove them.")
    if (kind != "effect" and look.mean) or (
        kind not in ("effect", "coefficients") and (look.term or look.colour)
    ):
        raise IvqteError(f"plot(kind={kind!r}) would ignore mean=, term= and color=. Remove them.")
    if look.colour is not None:
        from matplotlib.colors import is_color_like

        if not is_color_like(look.colour):
            raise IvqteError(
                f'color={look.colour!r} is no colour. Write, say, "black" or "#0072B2".'
            )
    labels = {CONSTANT: CONSTANT, **(Style(labels=look.labels).labels or {})}
    name = Style(labels=labels, titles=record.sample.titles, plain=True).label
    outcome, treatment = (
        name(record.sample.roles.outcome.text),
        name(record.sample.roles.treatment.text),
    )
    parts = record.method == DECOMPOSITION and look.term is None
    if kind == "coefficients" or (kind == "effect" and parts and record.quantiles is None):
        return _coefficients(record, look, name)
    if kind == "effect" and parts:
        for term in record.terms:
            label = term.capitalize() if look.label is None else f"{look.label}: {term}"
            band = "pointwise" if look.band == "uniform" else look.band
            ax = _effect(record, replace(look, ax=ax, label=label, term=term, band=band), name, log)
        return figures.finish(ax, "Quantile", f"Difference in {outcome}")
    if kind == "effect":
        return _effect(record, look, name, log)
    own = record.rows_for(f"plot({kind!r})")
    if kind == "distributions":
        bands, whole = cdfs.bands(record, level), cdfs.at(record, None)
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
        design, score = with_score(own.design, own.score)
        balance = balance_table(own.design, design, by_contrast(design, score), own.outcomes)[0]
        if balance.empty:
            raise IvqteError("The fit has no covariates to balance. Add some to the formula.")
        ax = ax or figures.new_axes(height=max(2.5, 1 + 0.25 * len(balance)))
        figures.dots(
            ax,
            list(map(name, balance.index)),
            {"Before weighting": balance.before, "After weighting": balance.after},
        )
        return figures.finish(ax, "Difference in means, in standard deviations", "")
    rows = effect_by_score(replace(record, inference=replace(record.inference, level=level)), None)
    figures.curve(
        ax := ax or figures.new_axes(), rows.estimate, _pointwise(rows, level), "Estimate"
    )
    return figures.finish(ax, f"Propensity score for {treatment}", f"Average effect on {outcome}")


def _pointwise(rows: pd.DataFrame, level: float) -> dict[str, pd.DataFrame]:
    ends = rows.rename(columns={"conf_low": "lower", "conf_high": "upper"})[["lower", "upper"]]
    return {f"{100 * level:g}% pointwise": ends}


def _curve(
    axes: Any,
    rows: pd.DataFrame,
    bands: dict[str, pd.DataFrame],
    look: Look,
    label: str,
    points: bool = True,
) -> Any:
    """An estimate on a mass point has an interval that may be a single value, and is marked."""
    (inexact,) = _pointwise(rows[rows.std_error.isna() & points], look.level).values()
    return figures.curve(axes, rows.estimate, bands, label, points, look.colour, inexact)


def _mean_effect(record: Record, mean: bool | Record, term: str) -> float:
    if isinstance(mean, Record) and mean.quantiles is None:
        if (theirs := mean.sample.roles.outcome.text) != record.sample.roles.outcome.text:
            raise IvqteError(f"The fit in mean= is of another outcome, {theirs}. Fit the same one.")
        return float(mean.values.ravel()[mean.positions(term)[0]])
    if mean is True and record.rows and record.rows.outcomes and record.quantiles is not None:
        return float(record.rows.outcomes.effect(None)[0])
    raise IvqteError(
        "mean=True is for an unconditional fit of quantiles that holds its rows. Otherwise pass a fit by ivate()."
    )


def _effect(record: Record, look: Look, name: Callable[[str], str], log: Log) -> Any:
    band, level, ax = look.band, look.level, look.ax
    alone = isinstance(band, str) and band.endswith(" alone")
    band = band and choice(
        "band", band.removesuffix(" alone") if alone else band, (*_BANDS, "pointwise")
    )
    if not isinstance(term := look.term or record.terms[0], str):
        raise IvqteError(
            'One curve takes one term=. For several, use plot("coefficients", term=[...]).'
        )
    record.positions(term)
    rows = record.tidy(level).set_index("quantile")
    rows, mean = (
        rows[rows.term == term],
        _mean_effect(record, look.mean, term) if look.mean else None,
    )
    bands = _pointwise(rows, level) if band else {}
    if band in _BANDS and (len(rows) > 1 or band != "uniform"):
        bands = {} if alone else bands
        bands[f"{100 * level:g}% {_BANDS[band]}"] = uniform.band(
            record, level, band, "both", term, log
        )
    what = "effect" if term == record.terms[0] else "coefficient"
    title = f"{what} of {name(term)} on {name(record.sample.roles.outcome.text)}"
    title = (
        f"Difference in the {title}"
        if record.method == COMPARISON
        else title[0].upper() + title[1:]
    )
    if record.quantiles is None:  # drawn across the quantiles, to lie beside their effects
        ends = (0.05, 0.95) if ax is None or not ax.lines else ax.dataLim.intervalx
        rows = rows.iloc[[0, 0]].set_axis(ends)
        bands = {key: frame.iloc[[0, 0]] for key, frame in bands.items()}
    label = (
        "Difference"
        if record.method == COMPARISON
        else "Mean effect"
        if record.quantiles is None
        else "Estimate"
    )
    colour = _curve(
        ax := ax or figures.new_axes(),
        rows,
        bands,
        look,
        look.label or label,
        record.quantiles is not None,
    )
    if mean is not None:
        figures.level_line(ax, mean, colour)
    return figures.finish(ax, "Quantile", title)


def _coefficients(record: Record, look: Look, name: Callable[[str], str]) -> Any:
    rows, ax, level = record.tidy(look.level), look.ax, look.level
    terms = [look.term] if isinstance(look.term, str) else list(look.term or record.terms)
    for term in terms:
        record.positions(term)
    if record.quantiles is None:
        rows = rows.set_index("term").loc[[term for term in terms if look.term or term != CONSTANT]]
        ax = ax or figures.new_axes(height=max(2.5, 1 + 0.3 * len(rows)))
        colours = figures.COLOURS if look.colour is None else [look.colour]
        figures.dots(
            ax,
            list(map(name, rows.index)),
            {"Estimate": rows.estimate},
            rows.conf_high - rows.estimate,
            colours,
        )
        return figures.finish(ax, f"Coefficient, with {100 * level:g}% interval", "", legend=False)
    grid = np.ravel(figures.new_axes(len(terms)) if ax is None else ax)
    if len(grid) < len(terms):
        raise IvqteError(f"The fit has {len(terms)} terms. Pass as many axes in ax=, or none.")
    for axes, term in zip(grid, terms, strict=False):
        own = rows[rows.term == term].set_index("quantile")
        _curve(axes, own, _pointwise(own, level), look, "Estimate")
        axes.set_title(figures.plain(name(term)), fontsize="medium")
        figures.finish(axes, "Quantile", "Coefficient", legend=axes is grid[0])
    return grid
