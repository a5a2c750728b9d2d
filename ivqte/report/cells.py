"""An estimate as a table prints it: its digits, its stars, and what stands beneath it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import pandas as pd

from ivqte.report import numbers
from ivqte.report.layout import Row
from ivqte.report.style import Style

_FEWEST, _MOST = 2, 4  # figures of a standard error
_WHOLE = 1e-9  # how far rounding may leave a whole number from itself
MEAN = 0.0  # the key of a mean among quantiles


@dataclass(frozen=True)
class Entry:
    estimate: float
    error: float
    p_value: float = np.nan
    interval: tuple[float, float] = (np.nan, np.nan)
    is_tied: bool = (
        False  # whether the interval allows for ties, and does not follow from the error
    )
    may_lack_error: bool = False  # whether a missing standard error is left blank
    adjusted: Mapping[str, float] = field(default_factory=dict)  # p-values, if it is in a family

    @property
    def is_whole(self) -> bool:
        """Whether it and its interval are whole numbers."""
        values = np.array([self.estimate, *self.interval])
        return bool(np.allclose(values, values.round(), 0, _WHOLE, equal_nan=True))

    @property
    def precision(self) -> float:
        """The standard error, or the one that its interval suggests."""
        implied = np.ptp(self.interval) / 4
        return float(self.error if self.error > 0 else implied)


def entries_of(
    rows: pd.DataFrame, tied: Collection[int] = (), *, may_lack_error: bool = False
) -> dict[float, dict[str, Entry]]:
    """From a tidy frame, by quantile and by term."""
    entries: dict[float, dict[str, Entry]] = {}
    for place, row in enumerate(rows.itertuples()):
        interval = (row.conf_low, row.conf_high)
        entry = Entry(
            row.estimate, row.std_error, row.p_value, interval, place in tied, may_lack_error
        )
        entries.setdefault(MEAN if np.isnan(row.quantile) else row.quantile, {})[row.term] = entry
    return dict(sorted(entries.items()))


def suited_decimals(
    entries: Sequence[Entry | None], outcomes: Sequence[str], style: Style, figures: int = 3
) -> list[int]:
    """Cells of one outcome share their decimals, as far as each one's standard error bears that."""
    places = [0] * len(entries)
    for outcome in dict.fromkeys(outcomes):
        cells = {j: entry for j, entry in enumerate(entries) if entry and outcomes[j] == outcome}
        if (
            style.beneath == "interval"
        ):  # whole numbers, as the quantiles of a count are, stay whole
            cells = {j: entry for j, entry in cells.items() if not entry.is_whole}
        if all(entry.is_whole and np.isnan(entry.error) for entry in cells.values()):
            continue
        rows = [(e.error, e.estimate, *e.interval) for e in cells.values()]
        errors, values = np.hsplit(np.reshape(rows, (-1, 4)), [1])
        usual = numbers.decimals(errors, values[:, 0], values[:, 1:], figures=figures)
        for j, entry in cells.items():
            places[j] = usual
            if 0 < (precision := np.array([entry.precision])) < np.inf:
                fewest, most = (numbers.decimals(precision, figures=n) for n in (_FEWEST, _MOST))
                places[j] = min(max(usual, fewest), most)
    return places


def stacked(label: str, columns: Sequence[Sequence[str]], spans: tuple[int, ...] = ()) -> list[Row]:
    """A row of the `columns`' first texts, and one of what stands beneath them."""
    estimates, *beneath = list(zip_longest(*columns, fillvalue="")) or [()]
    return [
        Row(label, estimates, spans=spans),
        *(Row("", line, "under", spans) for line in beneath),
    ]


def texts(entries: Sequence[Entry | None], suited: Sequence[int], style: Style) -> list[list[str]]:
    """Each with the decimals that are `suited` to it, unless the user gave others."""
    pairs = zip(entries, style.places(suited) if entries else [], strict=True)
    return [_texts(entry, places, style) if entry else [""] for entry, places in pairs]


def _texts(entry: Entry, places: int, style: Style) -> list[str]:
    p_value = entry.adjusted.get(style.beneath or "", entry.p_value)
    stars = "*" * sum(p_value < cut for cut in style.cuts)
    show = numbers.show_nonzero if stars else numbers.show
    estimate = show(entry.estimate, places).between("", stars)
    beneath: str
    if style.beneath == "interval":
        low, high = (numbers.show(end, places) for end in entry.interval)
        is_missing = bool(np.isnan(entry.interval).all())
        beneath = f"[{low}]" if is_missing else f"[{low}, {high}]"
    elif style.beneath not in (None, "se"):
        is_missing = np.isnan(p_value)
        beneath = numbers.show_p_value(p_value).between("[", "]")
    else:
        is_missing = np.isnan(entry.error)
        beneath = numbers.show_nonzero(entry.error, places).between("(", ")")
    is_blank = is_missing and (entry.may_lack_error or np.isnan(entry.estimate))
    return [estimate] if is_blank else [estimate, beneath]
