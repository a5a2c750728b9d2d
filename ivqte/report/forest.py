"""Forest plots: a row for each mean effect, with its interval.

Each call adds a row, so fits can be drawn one by one on the same axes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivqte.report import figures

_KEPT = "_ivqte_forest"  # the attribute in which the axes keep their rows
_MARGIN = 0.08  # of the range, on each side
_OTHER_UNITS = 5.0  # times the narrowest range; on one scale, that interval would be a speck
_WIDTHS = (1.8, 0.8)  # of the inner interval's line, and of the outer one's


@dataclass(frozen=True)
class Mean:
    name: str
    estimate: float
    intervals: Mapping[str, tuple[float, float]]  # by their names in a legend, the narrowest first
    colour: Any
    effect: str  # as in "Effect of training"
    outcome: str  # blank if a title or its name says it
    method: str
    as_band: Callable[[Any], object] | None  # draws it across the quantiles of some axes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"as_band": None}  # so that a figure pickles


def rows_of(axes: Any) -> list[Mean]:
    """None are left once the user has cleared the axes."""
    is_drawn = any(line.get_gid() == "forest" for line in axes.lines)
    return list(getattr(axes, _KEPT, ())) if is_drawn else []


def new_axes(panels: Sequence[Sequence[str]]) -> Any:
    """One above another, for the names of each panel's rows."""
    import matplotlib.pyplot as plt

    heights = [figures.height_for(names) - 0.3 * bool(panels[1:]) for names in panels]
    size, ratios = (figures.SIZE[0], sum(heights)), [len(names) + 0.4 for names in panels]
    grid = plt.subplots(len(panels), figsize=size, height_ratios=ratios, layout="constrained")[1]
    setattr(np.ravel(grid)[0].figure, _KEPT, len(panels) == 1)  # it is ours to resize
    return np.ravel(grid)


def add(axes: Any, mean: Mean) -> None:
    rows = [*remove(axes), mean]
    setattr(axes, _KEPT, rows)
    low, high = _range(rows)
    axes.axvline(0, color="0.5", linewidth=0.7, gid="forest")
    for place, row in enumerate(rows):
        style = {"color": figures.COLOURS[0] if row.colour is None else row.colour, "gid": "forest"}
        for (name, ends), width in zip(row.intervals.items(), _WIDTHS, strict=False):
            line = {"linewidth": width, "solid_capstyle": "butt", "label": figures.once(axes, name)}
            line |= {"marker": "|"} if width == _WIDTHS[1] else {}  # it may lie within the other
            axes.plot(np.clip(ends, low, high), [place] * 2, **line, **style)
            for end, edge, arrow in zip(ends, (low, high), "<>", strict=True):
                if np.isinf(end):
                    label = figures.once(axes, "Unbounded")
                    axes.plot(edge, place, arrow, markersize=5, clip_on=False, label=label, **style)
        axes.plot(row.estimate, place, "o", markersize=6, **style)
    names, what = _labels(rows)
    kinds = list(dict.fromkeys(name for row in rows for name in row.intervals))
    axes.set_yticks(range(len(rows)), list(map(figures.wrapped, names)))
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.3, -0.7 - 1.2 * bool(kinds[1:])))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    if getattr(axes.figure, _KEPT, False):
        axes.figure.set_figheight(figures.height_for(names) + 0.4 * bool(kinds[1:]))
    what += f", with {kinds[0]}" if len(kinds) == 1 else ""
    figures.finish(axes, what, "", legend=bool(kinds[1:]))


def _labels(rows: Sequence[Mean]) -> tuple[list[str], str]:
    """Of each row, and of the axis. What the rows share stands on the axis."""
    effect, outcome = rows[0].effect, rows[0].outcome
    effect = effect if all(row.effect == effect for row in rows) else ""
    outcome = outcome if all(row.outcome == outcome for row in rows) else ""
    parts = [(row.outcome * (not outcome), row.name, row.effect * (not effect)) for row in rows]
    if len(set(parts)) < len(parts):
        parts = [
            (y, ", ".join(dict.fromkeys([name, row.method])), d)
            for (y, name, d), row in zip(parts, rows, strict=True)
        ]
    names = [", ".join(filter(None, own)) for own in parts]
    return names, (effect or "Effect") + f" on {outcome}" * bool(outcome)


def remove(axes: Any) -> list[Mean]:
    """Take the rows off the axes, and return them."""
    rows = rows_of(axes)
    for line in [line for line in axes.lines if line.get_gid() == "forest"]:
        line.remove()
    return rows


def give_way(axes: Any) -> list[Mean]:
    """Free the axes for curves over the quantiles, and return the rows that they had."""
    from matplotlib.ticker import AutoLocator, ScalarFormatter

    if rows := remove(axes):
        axes.yaxis.set(
            major_locator=AutoLocator(), major_formatter=ScalarFormatter(), inverted=False
        )
        axes.tick_params(axis="y", length=3.5)
        axes.spines["left"].set_visible(True)
        axes.relim()
        axes.autoscale()
        if getattr(axes.figure, _KEPT, False):
            axes.figure.set_figheight(figures.SIZE[1])
    return rows


def _range(rows: Sequence[Mean]) -> tuple[float, float]:
    ends = [end for row in rows for interval in row.intervals.values() for end in interval]
    values = np.array([0.0, *(row.estimate for row in rows), *ends])
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margin = _MARGIN * (high - low) * (1 + np.isinf(values).any()) or 1.0
    return float(low - margin), float(high + margin)


def join(grid: Any) -> None:
    """Stacked axes share their scale, so that effects can be compared by eye. If the outcomes seem to
    differ in units, each keeps its own, with the zeros in line."""
    limits = np.array([axes.get_xlim() for axes in grid])
    ranges = np.ptp(limits, axis=1)
    is_one_scale = ranges.max() < _OTHER_UNITS * ranges.min()
    shares = limits if is_one_scale else limits / ranges[:, None]
    common = np.array([shares[:, 0].min(), shares[:, 1].max()])
    for axes, own in zip(grid, limits, strict=True):
        axes.set_xlim(*common * (1 if is_one_scale else np.max(own / common)))
    for axes in grid[:-1]:
        axes.xaxis.label.set_visible(False)
        axes.xaxis.set_visible(not is_one_scale)
        axes.spines["bottom"].set_visible(not is_one_scale)
    if is_one_scale:
        grid[0].figure.set_figheight(grid[0].figure.get_figheight() - 0.4 * (len(grid) - 1))
