"""The tables, the figures and the words of attrition bounds and of a sensitivity analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding
from ivqte.derived.sensitivity import DELTA, Analysis
from ivqte.errors import IvqteError, listing
from ivqte.report import figures, forest, numbers
from ivqte.report.cells import Entry, stacked, suited_decimals, texts
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.style import Style
from ivqte.report.table import Table

_MOST_COVARIATES = 3  # that a figure marks


def _columns(rows: pd.DataFrame) -> tuple[Column, ...]:
    if not len(quantiles := rows["quantile"].dropna().unique()):
        return (Column("Mean"),)
    return tuple(Column(text, "Quantile") for text in numbers.quantile_labels(quantiles))


def _range(low: float, high: float, places: int, brackets: str = "[]") -> str:
    return f"{brackets[0]}{numbers.show(low, places)}, {numbers.show(high, places)}{brackets[1]}"


def attrition_table(
    rows: pd.DataFrame,
    outcome: str,
    level: float,
    note: str,
    findings: Sequence[Finding],
    style: Style,
) -> Table:
    def layout(style: Style) -> Layout:
        entries = [
            Entry(
                row[side],
                row[f"{side}_std_error"],
                interval=(row.conf_low, row.conf_high),
                may_lack_error=True,
            )
            for side in ("lower", "upper")
            for _, row in rows.iterrows()
        ]
        places = style.places([max(suited_decimals(entries, [""] * len(entries), style))])[0]
        cells = texts(entries, [places] * len(entries), replace(style, digits=None))
        body = [
            *stacked("Lower bound", cells[: len(rows)]),
            *stacked("Upper bound", cells[len(rows) :]),
        ]
        intervals = tuple(_range(row.conf_low, row.conf_high, places) for row in rows.itertuples())
        body.append(Row(f"{100 * level:g}% interval", intervals, ruled=True))
        title = (
            style.title or f"Bounds on the Effect of {style.label(rows.term[0])} Under Attrition"
        )
        whole = Layout(
            title, f"Dependent variable: {style.label(outcome)}", _columns(rows), tuple(body)
        )
        return style.noted(
            whole, [style.prose(note)], [f for f in findings if f.warns or f.kind != "score"]
        )

    return Table(*style.both(layout))


def attrition_figure(rows: pd.DataFrame, effect: str, outcome: str, level: float, ax: Any) -> Any:
    name = f"{100 * level:g}% interval"
    if rows["quantile"].isna().all():
        ax, row = ax or forest.new_axes([[""]])[0], rows.iloc[0]
        ends = {"Bounds": (row.lower, row.upper), name: (row.conf_low, row.conf_high)}
        forest.add(ax, forest.Mean("Mean", np.nan, ends, None, effect, outcome, "", None))
        return ax
    ax = ax or figures.new_axes()
    figures.between(ax, rows.set_index("quantile"), name)
    return figures.finish(ax, "Quantile", f"{effect} on {outcome}")


def sensitivity_table(
    found: Analysis, outcome: str, note: str, findings: Sequence[Finding], style: Style
) -> Table:
    is_shift, curve = found.kind == DELTA, found.curve

    def layout(style: Style) -> Layout:
        widths = (curve.conf_high - curve.conf_low).to_numpy() / 4
        places = style.places([numbers.decimals(widths, curve.conf_high.to_numpy(), figures=2)])[0]
        body: list[Row] = []
        for violation, own in curve.groupby(found.kind):
            cells = [
                [
                    numbers.show(row.estimate, places)
                    if is_shift
                    else _range(row.lower, row.upper, places, "()"),
                    _range(row.conf_low, row.conf_high, places),
                ]
                for row in own.itertuples()
            ]
            body += stacked(f"{'Direct effect' if is_shift else 'Γ'} = {violation:,.6g}", cells)
        points = tuple(_violation(point, found.kind) for point in found.breakdown)
        body.append(Row("Breakdown point", points, ruled=True))
        title = (
            style.title
            or f"Sensitivity to {'a Direct Effect of the Instrument' if is_shift else 'a Hidden Cause'}"
        )
        whole = Layout(
            title, f"Dependent variable: {style.label(outcome)}", _columns(curve), tuple(body)
        )
        return style.noted(whole, [style.prose(note)], findings)

    return Table(*style.both(layout))


def _violation(point: float, kind: str) -> str:
    if np.isinf(point):
        return "none"
    return numbers.show(point, numbers.decimals(np.array([point])) if kind == DELTA else 2)


def reading(found: Analysis, outcome: str, assignment: str) -> str:
    """One sentence, on the quantile nearest to the median."""
    place = int(np.argmin(np.nan_to_num(np.abs(found.breakdown.index.to_numpy(float) - 0.5))))
    tau, point = found.breakdown.index[place], float(found.breakdown.iloc[place])
    effect = "The average effect" if np.isnan(tau) else f"The effect at quantile {tau:g}"
    if np.isnan(point):
        return f"{effect} has no interval, and so no breakdown point."
    if point == float(found.kind != DELTA):
        return f"{effect} is not significant even if the assumption holds exactly."
    if np.isinf(point):
        return f"{effect} stays significant under every violation that was tried."
    start, size = f"{effect} stays significant unless", _violation(abs(point), found.kind)
    if found.kind == DELTA:
        return f"{start} {assignment} itself {'raises' if point > 0 else 'lowers'} {outcome} by {size} or more."
    beside = ""
    if found.covariates is not None and len(found.covariates):
        name, gamma = next(iter(found.covariates.items()))
        beside = f", where the strongest observed covariate, {name}, moves them by {gamma:.2f}"
    return f"{start} a hidden cause moves the odds of {assignment} by a factor of {size} or more{beside}."


def sensitivity_note(found: Analysis, level: float) -> Iterator[str]:
    intervals = f"{100 * level:g}% intervals are in brackets."
    if found.kind == DELTA:
        yield "Each row lets the instrument move everyone's outcome by that much."
        yield "It is a common shift, and not a worst case."
        yield intervals
    else:
        yield "Each row lets a hidden cause move the odds of treatment by a factor of up to Γ."
        yield f"The bounds are in parentheses, and are not sharp. {intervals}"
    yield "The breakdown point is the least violation at which the interval holds zero."
    if found.covariates is not None and len(found.covariates) > 1:
        factors = listing(f"{gamma:.2f} for {name}" for name, gamma in found.covariates.items())
        yield f"The observed covariates' own factors are {factors}."


def sensitivity_figure(
    found: Analysis, quantile: Any, effect: str, level: float, style: Style, ax: Any
) -> Any:
    """The effect against the violation, or for several quantiles the breakdown point at each."""
    axis = (
        "Direct effect of the instrument"
        if found.kind == DELTA
        else "Γ, the factor on the odds of treatment"
    )
    quantiles = found.breakdown.index.to_numpy(float)
    if quantile is not None and not np.isclose(quantiles, quantile).any():
        fitted = "only the mean" if np.isnan(quantiles[0]) else listing(quantiles.tolist(), 20)
        raise IvqteError(
            f"The fit has no quantile {quantile!r}: it has {fitted}. Name one of those, or none."
        )
    ax, is_by_quantile = ax or figures.new_axes(), quantile is None and len(quantiles) > 1
    if is_by_quantile:
        figures.curve(
            ax,
            found.breakdown.replace(np.inf, np.nan),
            {},
            "Breakdown point",
            zero=float(found.kind != DELTA),
        )
    else:
        rows = (
            found.curve
            if quantile is None
            else found.curve[np.isclose(found.curve["quantile"], quantile)]
        )
        rows, name = rows.set_index(found.kind), f"{100 * level:g}% interval"
        if found.kind == DELTA:
            figures.curve(
                ax,
                rows.estimate,
                {name: rows[["conf_low", "conf_high"]].set_axis(["lower", "upper"], axis=1)},
                "Estimate",
            )
        else:
            figures.between(ax, rows, name)
    strongest = (
        {} if found.covariates is None else found.covariates.iloc[:_MOST_COVARIATES].to_dict()
    )
    for (covariate, gamma), dashes in zip(strongest.items(), figures.DASHES[1:], strict=False):
        label = figures.wrapped(f"As strong as {style.label(covariate)}")
        (ax.axhline if is_by_quantile else ax.axvline)(
            gamma, color="0.4", linewidth=0.9, linestyle=dashes, label=label
        )
    return (
        figures.finish(ax, "Quantile", axis) if is_by_quantile else figures.finish(ax, axis, effect)
    )
