"""An estimate as a table prints it: its digits, its stars, and its standard error underneath."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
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
    interval: tuple[float, float] | None = None  # if it does not follow from the error
    may_lack_error: bool = False  # whether a missing standard error is left blank

    @property
    def precision(self) -> float:
        """The standard error, or the one that its interval suggests."""
        implied = np.ptp(self.interval) / 4 if self.interval else np.nan
        return float(self.error if self.error > 0 else implied)


def entries_of(rows: pd.DataFrame, tied: Collection[int] = ()) -> dict[float, dict[str, Entry]]:
    """From a tidy frame, by quantile and by term. The `tied` rows show their intervals."""
    entries: dict[float, dict[str, Entry]] = {}
    for place, row in enumerate(rows.itertuples()):
        interval = (row.conf_low, row.conf_high) if place in tied else None
        entry = Entry(row.estimate, row.std_error, row.p_value, interval)
        entries.setdefault(MEAN if np.isnan(row.quantile) else row.quantile, {})[row.term] = entry
    return dict(sorted(entries.items()))


def suited_decimals(
    entries: Sequence[Entry | None], outcomes: Sequence[str], figures: int = 3
) -> list[int]:
    """Cells of one outcome share their decimals, as far as each one's standard error bears that."""
    places = [0] * len(entries)
    for outcome in dict.fromkeys(outcomes):
        cells = {j: entry for j, entry in enumerate(entries) if entry and outcomes[j] == outcome}
        rows = [(e.error, e.estimate, *(e.interval or (0, 0))) for e in cells.values()]
        errors, values = np.hsplit(np.reshape(rows, (-1, 4)), [1])
        if np.isnan(errors).all() and np.allclose(values, values.round(), 0, _WHOLE):
            continue  # as with the quantiles of a count
        usual = numbers.decimals(errors, values[:, 0], values[:, 1:], figures=figures)
        for j, entry in cells.items():
            places[j] = usual
            if 0 < (precision := np.array([entry.precision])) < np.inf:
                fewest, most = (numbers.decimals(precision, figures=n) for n in (_FEWEST, _MOST))
                places[j] = min(max(usual, fewest), most)
    return places


def stacked(
    label: str, entries: Sequence[Entry | None], suited: Sequence[int], style: Style
) -> list[Row]:
    """A row of estimates, and beneath it their standard errors and any intervals on ties. Each has
    the decimals that are `suited` to it, unless the user gave others."""
    pairs = zip(entries, style.places(suited) if entries else [], strict=True)
    columns = [_texts(entry, places, style) if entry else [""] for entry, places in pairs]
    estimates, *beneath = list(zip_longest(*columns, fillvalue="")) or [()]
    return [Row(label, estimates), *(Row("", line, "under") for line in beneath)]


def _texts(entry: Entry, places: int, style: Style) -> list[str]:
    stars = "*" * sum(entry.p_value < cut for cut in style.cuts)
    show = numbers.show_nonzero if stars else numbers.show
    texts: list[str] = [show(entry.estimate, places).between("", stars)]
    needs_error = not (entry.interval or entry.may_lack_error or np.isnan(entry.estimate))
    if needs_error or not np.isnan(entry.error):
        texts.append(numbers.show_nonzero(entry.error, places).between("(", ")"))
    if entry.interval:
        low, high = (numbers.show(end, places) for end in entry.interval)
        texts.append(f"[{low}, {high}]")
    return texts
