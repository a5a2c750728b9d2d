"""Drawing. Frames come in, and the axes go back."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

# Okabe and Ito's colours, which differ for colour-blind readers. Dashes differ in print as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
SIZE, BESIDE = (6.4, 4.0), (5.0, 4.0)  # in inches, of a figure alone and of one beside another
_MARKERS = "osD^v"
_ORDER = {"mean": 1, "band": 2, "mark": 3}  # in a legend, after the estimates
_LONGEST_LABEL = 50
_FEW_POINTS = 25


def plain(text: str) -> str:
    """Text that matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def new_axes(
    count: int = 1, height: float = SIZE[1], size: tuple[float, float] = (3.4, 2.6)
) -> Any:
    """One axes, or a flat array of them."""
    import matplotlib.pyplot as plt

    across = min(count, 3)
    down = -(-count // across)
    size = (SIZE[0], height) if count == 1 else (size[0] * across, size[1] * down)
    grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[0] if count == 1 else grid[:count]


def finish(axes: Any, x: str, y: str, legend: bool = True) -> Any:
    axes.set(xlabel=plain(x), ylabel=plain(textwrap.fill(y, _LONGEST_LABEL)))
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        _legend(axes)
    return axes


def _legend(axes: Any) -> None:
    """The estimates come first. With several, the other keys are grey, as they stand for all."""
    drawn, texts = axes.get_legend_handles_labels()
    ranks = [_ORDER.get(each.get_gid(), 0) if hasattr(each, "get_gid") else 0 for each in drawn]
    order = np.argsort(ranks, kind="stable")
    shown = axes.legend(
        [drawn[j] for j in order], [texts[j] for j in order], frameon=False, fontsize="small"
    )
    if sum(line.get_gid() == "estimate" for line in axes.lines) > 1:
        for key, j in list(zip(shown.legend_handles, order, strict=True))[ranks.count(0) :]:
            key.set_color("0.3")
            key.set_alpha(drawn[j].get_alpha())
            if hasattr(key, "set_markeredgecolor"):
                key.set_markeredgecolor("0.3")


def curve(
    axes: Any,
    estimate: pd.Series,
    bands: Mapping[str, pd.DataFrame],
    label: str,
    points: bool = True,
    colour: Any = None,
    inexact: pd.DataFrame | None = None,
) -> Any:
    """An estimate with nested bands, narrowest first. A second curve takes the next colour, which
    is returned. `inexact` has the intervals of the estimates that lie on mass points."""
    turn = sum(line.get_gid() == "estimate" for line in axes.lines)
    colour, at = (
        COLOURS[turn % len(COLOURS)] if colour is None else colour,
        estimate.index.to_numpy(dtype=float),
    )
    marker = _MARKERS[turn % len(_MARKERS)] if points and len(at) <= _FEW_POINTS else None
    if not turn:
        axes.axhline(0, color="0.5", linewidth=0.7)
    style = {
        "color": colour,
        "linestyle": DASHES[turn % len(DASHES)],
        "marker": marker,
        "markersize": 4,
    }
    axes.plot(at, estimate, label=plain(label), gid="estimate", zorder=3, **style)
    ends = np.concatenate(
        [estimate, [0.0], *(band[["lower", "upper"]].to_numpy().ravel() for band in bands.values())]
    )
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    edges = (low - 0.15 * (high - low), high + 0.15 * (high - low))
    for (name, band), alpha in zip(bands.items(), (0.25, 0.13), strict=False):
        lower, upper = (band[side].clip(*edges).to_numpy() for side in ("lower", "upper"))
        shade = {"color": colour, "alpha": alpha, "label": _once(axes, name), "gid": "band"}
        drawn = np.isfinite(lower)
        padded = np.pad(drawn, 1)
        alone = drawn & ~padded[:-2] & ~padded[2:]  # an area needs two neighbouring points
        if alone.any():
            axes.vlines(at[alone], lower[alone], upper[alone], linewidth=8, **shade)
            shade["label"] = None
        if (drawn & ~alone).any():
            axes.fill_between(at, lower, upper, linewidth=0, **shade)
        for side, end, arrow in (("lower", edges[0], "v"), ("upper", edges[1], "^")):
            if (open_end := np.isinf(band[side].to_numpy())).any():
                axes.plot(
                    at[open_end],
                    np.full(open_end.sum(), end),
                    arrow,
                    color=colour,
                    markersize=5,
                    label=_once(axes, "Unbounded"),
                    gid="mark",
                )
    if inexact is not None and len(inexact):
        if bands:
            axes.vlines(inexact.index, inexact.lower, inexact.upper, color=colour, linewidth=1)
        hollow = {
            "color": colour,
            "markerfacecolor": "white",
            "markersize": 6,
            "zorder": 4,
            "gid": "mark",
        }
        axes.plot(
            inexact.index,
            estimate[inexact.index],
            "o",
            label=_once(axes, "Mass point: no standard error"),
            **hollow,
        )
    return colour


def _once(axes: Any, label: str) -> str | None:
    return None if label in axes.get_legend_handles_labels()[1] else label


def level_line(axes: Any, value: float, colour: Any) -> None:
    axes.axhline(
        value,
        color=colour,
        linewidth=1,
        linestyle=(0, (1, 2)),
        label=_once(axes, "Mean effect"),
        gid="mean",
    )


def cdfs(axes: Any, bands: Mapping[str, pd.DataFrame], whole: Mapping[str, pd.Series]) -> None:
    for (name, band), colour, dash in zip(bands.items(), COLOURS, DASHES, strict=False):
        axes.step(
            whole[name].index,
            whole[name],
            where="post",
            color=colour,
            linestyle=dash,
            label=plain(name),
        )
        axes.fill_between(
            band.index, band.lower, band.upper, step="post", color=colour, alpha=0.2, linewidth=0
        )
    low, high = min(b.index[0] for b in bands.values()), max(b.index[-1] for b in bands.values())
    if high > low:
        axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set_ylim(0, 1.02)


def histograms(axes: Any, groups: Mapping[str, tuple[Any, Any]]) -> None:
    """Each group is its values and their weights."""
    values = np.concatenate([own for own, _ in groups.values()])
    bins = np.linspace(min(0.0, values.min()), max(1.0, values.max()), 41)
    for (name, (own, weights)), colour, dash in zip(groups.items(), COLOURS, DASHES, strict=False):
        shared = {"bins": bins, "weights": weights, "density": True, "color": colour}
        axes.hist(own, histtype="stepfilled", alpha=0.2, **shared)
        axes.hist(own, histtype="step", linestyle=dash, linewidth=1.3, label=plain(name), **shared)


def dots(
    axes: Any,
    names: Sequence[str],
    columns: Mapping[str, Any],
    errors: Any = None,
    colours: Sequence[Any] = COLOURS,
) -> None:
    """A row for each name, and a kind of marker for each column."""
    places = np.arange(len(names))[::-1]
    axes.axvline(0, color="0.5", linewidth=0.7)
    for (name, values), colour, marker in zip(columns.items(), colours, _MARKERS, strict=False):
        axes.errorbar(
            values, places, xerr=errors, fmt=marker, color=colour, markersize=5, label=plain(name)
        )
    axes.set_yticks(places, [plain(name) for name in names])
    axes.set_ylim(-0.7, len(names) - 0.3)
