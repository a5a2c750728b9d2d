"""Drawing. Frames come in, and the axes go back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

# Okabe and Ito's colours, which differ for colour-blind readers. Dashes differ in print as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
SIZE = (6.4, 4.0)
_MARKERS = "osD^v"
_FEW_POINTS = 25


def plain(text: str) -> str:
    """Text that matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def new_axes(count: int = 1, height: float = SIZE[1]) -> Any:
    """One axes, or a flat array of them."""
    import matplotlib.pyplot as plt

    across = min(count, 3)
    down = -(-count // across)
    size = (SIZE[0], height) if count == 1 else (3.4 * across, 2.6 * down)
    grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[0] if count == 1 else grid[:count]


def finish(axes: Any, x: str, y: str, legend: bool = True) -> Any:
    axes.set(xlabel=plain(x), ylabel=plain(y))
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        axes.legend(frameon=False, fontsize="small")
    return axes


def curve(
    axes: Any,
    estimate: pd.Series,
    bands: Mapping[str, pd.DataFrame],
    label: str,
    points: bool = True,
) -> None:
    """An estimate with nested bands, narrowest first. A second curve takes the next colour."""
    turn = sum(line.get_gid() == "estimate" for line in axes.lines)
    colour, at = COLOURS[turn % len(COLOURS)], estimate.index.to_numpy(dtype=float)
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
        shade = {"color": colour, "alpha": alpha, "label": None if turn else name}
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
                named = "Unbounded" not in axes.get_legend_handles_labels()[1]
                axes.plot(
                    at[open_end],
                    np.full(open_end.sum(), end),
                    arrow,
                    color=colour,
                    markersize=5,
                    label="Unbounded" if named else None,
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


def dots(axes: Any, names: Sequence[str], columns: Mapping[str, Any], errors: Any = None) -> None:
    """A row for each name, and a kind of marker for each column."""
    places = np.arange(len(names))[::-1]
    axes.axvline(0, color="0.5", linewidth=0.7)
    for (name, values), colour, marker in zip(columns.items(), COLOURS, _MARKERS, strict=False):
        axes.errorbar(
            values, places, xerr=errors, fmt=marker, color=colour, markersize=5, label=plain(name)
        )
    axes.set_yticks(places, [plain(name) for name in names])
    axes.set_ylim(-0.7, len(names) - 0.3)
