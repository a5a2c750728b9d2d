"""Drawing. Frames come in, and the axes go back."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.report.geometry import lines

_Bands = Mapping[str, pd.DataFrame]  # each with `lower` and `upper`, by its name in the legend
# Okabe and Ito's colours, which differ for colour-blind readers. Dashes differ in print as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":")
DOTTED = (0, (1, 2))
SIZE, BESIDE = (6.4, 4.0), (5.0, 4.0)  # in inches, of a figure alone and of one beside another
MARKERS = "osD^v"
_ORDER = {"mean": 1, "band": 2, "mark": 3}  # in a legend, after the estimates
_LETTER = 0.078  # inches, on average, at 10 points
_LONGEST_NAME = 28  # characters on one line of a legend, or beside a row
_FEW_POINTS = 25  # with more, markers would hide the line
_OPACITIES = (0.25, 0.13)  # of the inner band and of the outer one
_OVERHANG = 0.15  # an unbounded band stops this share of the range beyond the finite ends


def plain(text: str) -> str:
    """Text that matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def wrapped(text: str, most: float = _LONGEST_NAME) -> str:
    return plain("\n".join(lines(text, most)))


def _letters(axes: Any) -> tuple[float, float]:
    """How many fit across the axes, and up it, with room for the ticks."""
    grid = axes.get_subplotspec()
    down, across = grid.get_geometry()[:2] if grid else (1, 1)
    width, height = axes.figure.bbox.size / axes.figure.dpi / (across, down)
    names = (tick.get_text() for tick in axes.get_yticklabels())
    beside = max((len(line) for name in names for line in name.split("\n")), default=0)
    return (width - 0.6) / _LETTER - beside, (height - 0.6) / _LETTER


def title(axes: Any, text: str) -> None:
    axes.set_title(wrapped(text, _letters(axes)[0]), fontsize="medium")


def new_axes(
    count: int = 1, height: float = SIZE[1], size: tuple[float, float] = (3.4, 2.6)
) -> Any:
    """One axes, or a flat array of them."""
    import matplotlib.pyplot as plt

    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    size = (SIZE[0], height) if count == 1 else (size[0] * across, size[1] * down)
    grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[0] if count == 1 else grid[:count]


def finish(axes: Any, x: str, y: str, *, legend: bool = True) -> Any:
    across, up = _letters(axes)
    axes.set(xlabel=wrapped(x, across), ylabel=wrapped(y, up))
    axes.spines[["top", "right"]].set_visible(False)
    if legend:
        _legend(axes)
    return axes


def _legend(axes: Any) -> None:
    """The estimates come first. With several, the other keys are grey, as they stand for all."""
    drawn, texts = axes.get_legend_handles_labels()
    ranks = [_ORDER.get(part.get_gid(), 0) if hasattr(part, "get_gid") else 0 for part in drawn]
    order = np.argsort(ranks, kind="stable")
    keys, labels = [drawn[j] for j in order], [texts[j] for j in order]
    shown = axes.legend(keys, labels, frameon=False, fontsize="small")
    if curves_drawn(axes) > 1:
        for key, j in list(zip(shown.legend_handles, order, strict=True))[ranks.count(0) :]:
            key.set_color("0.3")
            key.set_alpha(drawn[j].get_alpha())
            if hasattr(key, "set_markeredgecolor"):
                key.set_markeredgecolor("0.3")
    _make_room(axes, shown)


def _make_room(axes: Any, legend: Any) -> None:
    """Matplotlib places a legend clear of lines, but not of bands. If it covers one, the axes
    grow until it fits above them all."""
    axes.autoscale_view()
    box = legend.get_window_extent()
    bands = (band for band in axes.collections if band.get_gid() == "band")
    outlines = (axes.transData.transform_path(path) for band in bands for path in band.get_paths())
    if any(outline.intersects_bbox(box) for outline in outlines):
        low, share = axes.dataLim.y0, min(box.height / axes.bbox.height, 0.5)
        tops = (path.vertices[:, 1].max() for band in axes.collections for path in band.get_paths())
        axes.update_datalim([(axes.dataLim.x0, low + (max(tops) - low) / (1 - share))])
        axes.autoscale_view()


def curves_drawn(axes: Any) -> int:
    return sum(line.get_gid() == "estimate" for line in axes.lines)


def once(axes: Any, label: str) -> str | None:
    """A label for the legend, unless it is there already."""
    return None if label in axes.get_legend_handles_labels()[1] else label


def curve(
    axes: Any,
    estimate: pd.Series,
    bands: _Bands,
    label: str,
    colour: Any = None,
    *,
    points: bool = True,
    zero: float = 0.0,
) -> Any:
    """An estimate with nested bands, narrowest first. A second curve takes the next colour, which
    is returned."""
    turn, at = curves_drawn(axes), estimate.index.to_numpy(dtype=float)
    colour = COLOURS[turn % len(COLOURS)] if colour is None else colour
    marker = MARKERS[turn % len(MARKERS)] if points and len(at) <= _FEW_POINTS else None
    if not turn:
        axes.axhline(zero, color="0.5", linewidth=0.7)
    style = {"linestyle": DASHES[turn % len(DASHES)], "marker": marker, "markersize": 4}
    axes.plot(at, estimate, color=colour, label=wrapped(label), gid="estimate", zorder=3, **style)
    limits = (band[["lower", "upper"]].to_numpy().ravel() for band in bands.values())
    ends = np.concatenate([estimate, [0.0], *limits])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    edges = (low - _OVERHANG * (high - low), high + _OVERHANG * (high - low))
    for (name, band), alpha in zip(bands.items(), _OPACITIES, strict=False):
        _shade(axes, at, band, edges, color=colour, alpha=alpha, label=once(axes, name), gid="band")
    return colour


def _shade(
    axes: Any, at: Any, band: pd.DataFrame, edges: tuple[float, float], **style: Any
) -> None:
    """One band. An infinite end stops at the `edges`, and gets an arrow."""
    lower, upper = (band[side].clip(*edges).to_numpy() for side in ("lower", "upper"))
    drawn = np.isfinite(lower)
    padded = np.pad(drawn, 1)
    alone = drawn & ~padded[:-2] & ~padded[2:]  # an area needs two neighbouring points
    if alone.any():
        axes.vlines(at[alone], lower[alone], upper[alone], linewidth=8, **style)
        style["label"] = None
    if (drawn & ~alone).any():
        axes.fill_between(at, lower, upper, linewidth=0, **style)
    mark = {"color": style["color"], "markersize": 5, "gid": "mark"}
    for side, edge, arrow in zip(("lower", "upper"), edges, "v^", strict=True):
        if len(x := at[np.isinf(band[side].to_numpy())]):
            axes.plot(x, np.full(len(x), edge), arrow, label=once(axes, "Unbounded"), **mark)


def between(axes: Any, rows: pd.DataFrame, interval: str) -> None:
    """Two bounds, and around them the confidence interval."""
    axes.axhline(0, color="0.5", linewidth=0.7)
    at, limits = rows.index.to_numpy(dtype=float), rows[["conf_low", "conf_high"]].to_numpy()
    finite = np.append(limits[np.isfinite(limits)], rows[["lower", "upper"]])
    outer = pd.DataFrame(limits, columns=["lower", "upper"])
    for band, name, alpha in ((rows, "Bounds", 0.35), (outer, interval, _OPACITIES[1])):
        _shade(
            axes,
            at,
            band,
            (finite.min(), finite.max()),
            color=COLOURS[0],
            alpha=alpha,
            label=name,
            gid="band",
        )
    axes.plot(at, rows[["lower", "upper"]].to_numpy(), color=COLOURS[0], linewidth=1.2, marker=".")


def mass_points(axes: Any, rows: pd.DataFrame, colour: Any, *, in_uniform_band: bool) -> None:
    """Hollow markers for these rows of a tidy frame."""
    what = "pointwise interval only" if in_uniform_band else "no standard error"
    label = once(axes, f"Mass point: {what}")
    hollow = {"color": colour, "markerfacecolor": "white", "markersize": 6, "zorder": 4}
    axes.plot(rows.index, rows.estimate, "o", label=label, gid="mark", **hollow)


def level_line(axes: Any, value: float, colour: Any) -> None:
    label = once(axes, "Mean effect")
    axes.axhline(value, color=colour, linewidth=1, linestyle=DOTTED, label=label, gid="mean")


def cdfs(axes: Any, bands: _Bands, whole: pd.DataFrame) -> None:
    """`whole` has a column for each band, with its cdf at every outcome."""
    for j, (name, band) in enumerate(bands.items()):
        line = {
            "color": COLOURS[j % len(COLOURS)],
            "linestyle": DASHES[j % len(DASHES)],
            "label": wrapped(name),
        }
        axes.step(whole.index, whole.iloc[:, j], where="post", **line)
        area = {"color": COLOURS[j % len(COLOURS)], "alpha": 0.2, "linewidth": 0}
        axes.fill_between(band.index, band.lower, band.upper, step="post", **area)
    low, high = min(b.index[0] for b in bands.values()), max(b.index[-1] for b in bands.values())
    if high > low:
        axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    axes.set_ylim(0, 1.02)


def histograms(axes: Any, groups: Mapping[str, tuple[Any, Any]]) -> None:
    """Each group is its scores and their weights."""
    pooled = np.concatenate([scores for scores, _ in groups.values()])
    bins = np.linspace(min(0.0, pooled.min()), max(1.0, pooled.max()), 41)
    for j, (name, (x, weights)) in enumerate(groups.items()):
        style = {
            "bins": bins,
            "weights": weights,
            "density": True,
            "color": COLOURS[j % len(COLOURS)],
        }
        axes.hist(x, histtype="stepfilled", alpha=0.2, **style)
        axes.hist(
            x,
            histtype="step",
            linestyle=DASHES[j % len(DASHES)],
            linewidth=1.3,
            label=wrapped(name),
            **style,
        )


def height_for(names: Iterable[str]) -> float:
    """In inches, of a figure with a row for each."""
    counts = [wrapped(name).count("\n") + 1 for name in names]
    return 1.2 + len(counts) * (0.14 + 0.17 * max(counts, default=1))


def dots(axes: Any, columns: pd.DataFrame, errors: Any = None, colour: Any = None) -> None:
    """A row for each of the frame's rows, and a kind of marker for each of its columns."""
    places = np.arange(len(columns))[::-1]
    axes.axvline(0, color="0.5", linewidth=0.7)
    for j, (name, values) in enumerate(columns.items()):
        style: dict[str, Any] = {
            "color": COLOURS[j % len(COLOURS)] if colour is None else colour,
            "markersize": 5,
        }
        style["markerfacecolor"] = "white" if j < len(columns.columns) - 1 else style["color"]
        axes.errorbar(values, places, xerr=errors, fmt=MARKERS[j], label=plain(name), **style)
    axes.set_yticks(places, list(map(wrapped, columns.index)))
    axes.set_ylim(-0.7, len(columns) - 0.3 + 0.6 * (len(columns.columns) > 1))  # for a legend
