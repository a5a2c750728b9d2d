"""What each kind of plot shows of a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from ivqte.base import guesses
from ivqte.base.findings import Log
from ivqte.derived import distributions, uniform
from ivqte.derived.diagnosis import diagnose
from ivqte.derived.score_curve import effect_by_score
from ivqte.derived.sides import method_name
from ivqte.diagnostics.arms import balance_table, with_score
from ivqte.errors import IvqteError, choice, in_words
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.multinomial import MultinomialScore
from ivqte.formula.roles import CONSTANT
from ivqte.formula.syntax import spell
from ivqte.record.record import COMPARISON, DECOMPOSITION, Record
from ivqte.report import figures, forest
from ivqte.report.panels import Grouped, Key
from ivqte.report.style import Style

Kind: TypeAlias = Literal["effect", "distributions", "overlap", "balance", "coefficients", "score"]
Shading: TypeAlias = Literal["uniform", "discrete", "weak_iv", "pointwise"]
_BANDS = {
    "uniform": "uniform band",
    "discrete": "band for mass points",
    "weak_iv": "weak-instrument set",
}
_MOST_STEPS = 5000  # of a cdf; more cannot be told apart on a page


@dataclass(frozen=True)
class Look:
    """The keywords of a plot."""

    ax: Any
    band: str | None
    level: float
    term: str | Sequence[str] | None
    labels: Mapping[str, str] | None
    mean: bool | Record
    label: str | None = None
    colour: Any = None
    nested: bool = True  # whether the pointwise intervals are drawn within any other band
    of_an_arm: bool = False  # which its label names, so that the axis names the whole treatment
    names_outcome: bool = True  # whether the axis does, as it need not under a title

    def __post_init__(self) -> None:
        from matplotlib.colors import is_color_like

        Style(labels=self.labels)  # which checks them
        if not (self.colour is None or is_color_like(self.colour)):
            raise IvqteError(
                f'color={self.colour!r} is no colour. Write, say, "black" or "#0072B2".'
            )

    def name(self, record: Record, term: str) -> str:
        labels = {CONSTANT: CONSTANT, **(self.labels or {})}
        return Style(labels=labels, titles=record.sample.titles, plain=True).label(term)

    def outcome(self, record: Record) -> str:
        return self.name(record, record.sample.roles.outcome.text)

    def pointwise(self, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
        ends = pd.DataFrame({"lower": rows.conf_low, "upper": rows.conf_high})
        return {f"{100 * self.level:g}% pointwise": ends}


def of_one(record: Record, kind: str, look: Look, log: Log) -> Any:
    guesses.refuse_foreign("kind", kind)
    if kind == "score" and record.method != "matching":
        raise IvqteError(
            'plot("score") draws the effect at each score, which only matching estimates. For the '
            'scores themselves, use plot("overlap").'
        )
    if choice("kind", kind, get_args(Kind)) == "effect":
        is_whole = record.method == DECOMPOSITION and look.term is None
        return _decomposition(record, look, log) if is_whole else _effects(record, look, log)
    if look.band != "uniform" or look.label is not None:
        raise IvqteError(f"plot(kind={kind!r}) would ignore band= and label=. Remove them.")
    if look.mean or (kind != "coefficients" and (look.term or look.colour)):
        raise IvqteError(f"plot(kind={kind!r}) would ignore mean=, term= and color=. Remove them.")
    if kind == "coefficients":
        return _coefficients(record, look)
    record.rows_for(f"plot({kind!r})")
    draw = {"distributions": _cdfs, "overlap": _overlap, "balance": _balance, "score": _by_score}
    return draw[kind](record, look)


def of_several(panels: Grouped, look: Look, colours: Any, log: Log) -> Any:
    """One axes for each panel. On it each fit has a curve with one band, or for a mean, a row."""
    first = next(iter(next(iter(panels.values())).values()))._record
    style = Style(labels=look.labels, titles=first.sample.titles, plain=True)
    axes = look.ax
    if axes is None and first.quantiles is None:
        axes = forest.new_axes([list(map(style.name, fits)) for fits in panels.values()])
    grid = np.ravel(figures.new_axes(len(panels), size=figures.BESIDE) if axes is None else axes)
    if first.quantiles is None and len(grid) == 1:  # the means of all outcomes can share it
        grid = np.repeat(grid, len(panels))
    most = max(map(len, panels.values()))
    colours = [None] * most if colours is None else colours
    colours = [colours] if isinstance(colours, str) else list(colours)
    colours *= most if first.quantiles is None and len(colours) == 1 else 1
    if len(grid) < len(panels) or len(colours) < most:
        raise IvqteError(
            f"The plot has {len(panels)} axes of {most} curves. Give as many in ax= and colors=, or none."
        )
    is_shared = grid[0] is grid[len(panels) - 1]
    for ax, (panel, fits) in zip(grid, panels.items(), strict=False):
        # Without groups, a mean's row is named by its outcome. Otherwise each panel has it as a title.
        as_row = panel if first.quantiles is None and "" in fits else ""
        for (name, fit), colour in zip(fits.items(), colours, strict=False):
            own = replace(
                look, ax=ax, label=style.name(name or as_row), colour=colour, nested=False
            )
            _effects(fit._record, replace(own, names_outcome=is_shared and not as_row), log)
        if not (is_shared or as_row):
            figures.title(ax, style.name(panel))
    if look.ax is None and first.quantiles is None:
        forest.join(grid)
    return grid[0] if is_shared else grid


def _effects(record: Record, look: Look, log: Log) -> Any:
    """That of the `term`, or else of each arm of the treatment."""
    roles, count = record.sample.roles, 1 + len(record.sample.interactions)
    if (
        look.term
        or count == 1
        or record.method == DECOMPOSITION
        or roles.interactions != roles.further
    ):
        return _effect(record, look, log)
    ax = look.ax
    for term in record.terms[:count]:
        label = ", ".join(filter(None, [look.label, look.name(record, term)]))
        ax = _effect(
            record, replace(look, ax=ax, term=term, label=label, nested=False, of_an_arm=True), log
        )
    return ax


def _effect(record: Record, look: Look, log: Log) -> Any:
    """A curve over the quantiles. A mean lies across any such curves, and is otherwise a forest's row."""
    if not isinstance(term := look.term or record.terms[0], str):
        raise IvqteError(
            'One curve takes one term=. For several, use plot("coefficients", term=[...]).'
        )
    rows = _rows_of(record, term, look.level)
    mean = _mean_effect(record, look.mean, term) if look.mean else None
    bands = _bands(record, term, rows, look, log)
    roles = record.sample.roles
    is_effect = (
        record.has_several_arms
        or look.of_an_arm
        or (term == record.terms[0] and roles.interactions == roles.further)
    )
    what, label = "Effect" if is_effect else "Coefficient", "Estimate"
    label = "Mean effect" if record.quantiles is None else label
    if record.method == COMPARISON:
        what, label = f"Difference in the {what.lower()}", "Difference"
    treatments = [roles.treatment.text, *spell(roles.further)] if look.of_an_arm else [term]
    effect = f"{what} of {in_words(look.name(record, each) for each in treatments)}"
    outcome = look.outcome(record) if look.names_outcome else ""

    def draw(ax: Any) -> Any:
        shown, shaded = rows, bands
        if record.quantiles is None:
            shown = rows.iloc[[0, 0]].set_axis(ax.dataLim.intervalx)
            shaded = {name: ends.iloc[[0, 0]] for name, ends in bands.items()}
        return _curve(ax, record, shown, shaded, look.label or label, look.colour)

    if record.quantiles is None and not (look.ax and figures.curves_drawn(look.ax)):
        name = look.label or _default_name(record, look)
        ends = {
            n.replace("pointwise", "interval"): (e.lower.iloc[0], e.upper.iloc[0])
            for n, e in bands.items()
        }
        ax = look.ax or forest.new_axes([[name]])[0]
        forest.add(
            ax,
            forest.Mean(
                name,
                rows.estimate.iloc[0],
                ends,
                look.colour,
                effect,
                outcome,
                _method(record),
                draw,
            ),
        )
        if mean is not None:
            ax.axvline(mean, color="0.3", linewidth=1, linestyle=figures.DOTTED, gid="mean")
        return ax
    ax = look.ax or figures.new_axes()
    means, colour = forest.give_way(ax), draw(ax)
    for earlier in filter(None, (row.as_band for row in means)):
        earlier(ax)
    if mean is not None:
        figures.level_line(ax, mean, colour)
    return figures.finish(ax, "Quantile", effect + f" on {outcome}" * bool(outcome))


def _default_name(record: Record, look: Look) -> str:
    """Of a forest's row: the fit's group, or else its method."""
    style = Style(labels=look.labels, titles=record.sample.titles, plain=True)
    return style.name(Key.of(record.sample.group)) or _method(record)


def _method(record: Record) -> str:
    return (name := method_name(record))[0].upper() + name[1:]


def _bands(
    record: Record, term: str, rows: pd.DataFrame, look: Look, log: Log
) -> dict[str, pd.DataFrame]:
    """By their names in the legend, the narrowest first."""
    band = choice("band", look.band, get_args(Shading)) if look.band else None
    bands = look.pointwise(rows) if band else {}
    if band not in _BANDS or (len(rows) == 1 and band == "uniform"):
        return bands
    outer = uniform.band(record, look.level, band, "both", term, log)[["lower", "upper"]]
    if (
        band == "uniform"
    ):  # which leaves out a mass point, so there its own interval bridges the gap
        outer = outer.fillna(next(iter(bands.values())).set_axis(outer.index))
    return (bands if look.nested else {}) | {f"{100 * look.level:g}% {_BANDS[band]}": outer}


def _rows_of(record: Record, term: str, level: float) -> pd.DataFrame:
    record.positions(term)  # which refuses an unknown term
    rows = record.tidy(level)
    return rows[rows.term == term].set_index("quantile")


def _curve(ax: Any, record: Record, rows: pd.DataFrame, bands: Any, label: str, colour: Any) -> Any:
    """With the estimates on mass points marked. It returns its colour."""
    points = record.quantiles is not None
    colour = figures.curve(ax, rows.estimate, bands, label, colour, points=points)
    if points and rows.std_error.isna().any():
        is_uniform = any(name.endswith(_BANDS["uniform"]) for name in bands)
        figures.mass_points(ax, rows[rows.std_error.isna()], colour, in_uniform_band=is_uniform)
    return colour


def _mean_effect(record: Record, mean: bool | Record, term: str) -> float:
    if isinstance(mean, Record) and mean.quantiles is None:
        if (theirs := mean.sample.roles.outcome.text) != record.sample.roles.outcome.text:
            raise IvqteError(f"The fit in mean= is of another outcome, {theirs}. Fit the same one.")
        return float(mean.values.ravel()[mean.positions(term)[0]])
    if mean is True and record.rows and record.rows.arms and record.quantiles is not None:
        return float(record.rows.arms.between(0, 1 + record.terms.index(term)).effect(None)[0])
    if mean is True and record.rows and record.rows.outcomes and record.quantiles is not None:
        return float(record.rows.outcomes.effect(None)[0])
    raise IvqteError(
        "mean=True is for an unconditional fit of quantiles that holds its rows. Otherwise pass a fit by ivate()."
    )


def _decomposition(record: Record, look: Look, log: Log) -> Any:
    if record.quantiles is None:
        return _coefficients(record, look)
    ax = look.ax
    band = "pointwise" if look.band == "uniform" else look.band
    for term in record.terms:
        label = term.capitalize() if look.label is None else f"{look.label}: {term}"
        ax = _effect(record, replace(look, ax=ax, label=label, term=term, band=band), log)
    return figures.finish(ax, "Quantile", f"Difference in {look.outcome(record)}")


def _coefficients(record: Record, look: Look) -> Any:
    terms = [look.term] if isinstance(look.term, str) else list(look.term or record.terms)
    for term in terms:
        record.positions(term)  # which refuses an unknown term
    rows = record.tidy(look.level)
    if record.quantiles is None:
        rows = rows.set_index("term").loc[[term for term in terms if look.term or term != CONSTANT]]
        estimates = rows.estimate.rename(lambda term: look.name(record, term)).to_frame("Estimate")
        ax = look.ax or figures.new_axes(height=figures.height_for(estimates.index))
        figures.dots(ax, estimates, rows.conf_high - rows.estimate, look.colour)
        title = f"Coefficient, with {100 * look.level:g}% interval"
        return figures.finish(ax, title, "", legend=False)
    grid = np.ravel(figures.new_axes(len(terms)) if look.ax is None else look.ax)
    if len(grid) < len(terms):
        raise IvqteError(f"The fit has {len(terms)} terms. Pass as many axes in ax=, or none.")
    for ax, term in zip(grid, terms, strict=False):
        of_term = rows[rows.term == term].set_index("quantile")
        _curve(ax, record, of_term, look.pointwise(of_term), "Estimate", look.colour)
        figures.title(ax, look.name(record, term))
        figures.finish(ax, "Quantile", "Coefficient", legend=ax is grid[0])
    return grid


def _cdfs(record: Record, look: Look) -> Any:
    bands, whole = distributions.bands(record, look.level), distributions.cdfs(record)
    treatment = look.name(record, record.sample.roles.treatment.text)
    ax = look.ax or figures.new_axes()
    arms = distributions.names(record)
    labels = [f"Without {treatment}", f"With {treatment}"]
    labels = [look.name(record, arm) for arm in arms] if record.has_several_arms else labels
    named = {label: bands.loc[arm] for label, arm in zip(labels, arms, strict=True)}
    figures.cdfs(ax, named, whole.iloc[:: max(1, len(whole) // _MOST_STEPS)])
    title = f"Cumulative probability, with {100 * look.level:g}% joint bands"
    return figures.finish(ax, look.outcome(record), title)


def _overlap(record: Record, look: Look) -> Any:
    rows = record.rows_for("")
    if isinstance(rows.score, MultinomialScore):
        chances = zip(distributions.names(record), rows.score.chances.T, strict=True)
        ax = look.ax or figures.new_axes()
        figures.histograms(ax, {look.name(record, a): (p, rows.design.weights) for a, p in chances})
        return figures.finish(ax, "Everyone's chance of each arm", "Density")
    design, score = with_score(rows.design, rows.score)
    name = look.name(record, design.assignment_name)
    arms = {f"{name} = {arm}": design.assignment == arm for arm in (0, 1)}
    ax = look.ax or figures.new_axes()
    figures.histograms(ax, {name: (score.values[r], design.weights[r]) for name, r in arms.items()})
    return figures.finish(ax, f"Propensity score for {name}", "Density")


def _balance(record: Record, look: Look) -> Any:
    rows = record.rows_for("")
    if record.has_several_arms:  # the largest difference of any arm from the base
        by_arm = diagnose(record).balance
        sizes = np.abs(by_arm.to_numpy()).reshape(len(by_arm), len(record.terms), 2).max(axis=1)
        balance, what = pd.DataFrame(sizes, by_arm.index), "Largest difference from the base arm"
    else:
        design, score = with_score(rows.design, rows.score)
        balance = balance_table(rows.design, design, by_contrast(design, score), rows.outcomes)[0]
        what = "Difference in means"
    if balance.empty:
        raise IvqteError("The fit has no covariates to balance. Add some to the formula.")
    balance = balance.set_axis(["Before weighting", "After weighting"], axis=1)
    balance = balance.rename(lambda term: look.name(record, term))
    ax = look.ax or figures.new_axes(height=max(2.5, figures.height_for(balance.index)))
    figures.dots(ax, balance)
    return figures.finish(ax, f"{what}, in standard deviations", "")


def _by_score(record: Record, look: Look) -> Any:
    rows, ax = effect_by_score(record, None, look.level), look.ax or figures.new_axes()
    figures.curve(ax, rows.estimate, look.pointwise(rows), "Estimate")
    score = f"Propensity score for {look.name(record, record.sample.roles.treatment.text)}"
    return figures.finish(ax, score, f"Average effect on {look.outcome(record)}")
