"""An estimate as a table prints it: its digits, its stars, and its standard error underneath."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ivqte.report import numbers
from ivqte.report.layout import Row
from ivqte.report.style import Style

_FEWEST, _MOST = 2, 4  # figures of a standard error


@dataclass(frozen=True)
class Entry:
    estimate: float
    error: float
    p_value: float
    interval: tuple[float, float] | None  # if it does not follow from the error
    bare: bool = False  # whether it needs no standard error, if it has none

    @property
    def noise(self) -> float:
        reach = np.ptp(self.interval) / 4 if self.interval else np.nan
        return float(self.error if self.error > 0 else reach)


def entries_of(
    rows: pd.DataFrame, tied: Sequence[bool] | None = None
) -> dict[float, dict[str, Entry]]:
    """From a tidy frame, by quantile and by term. The mean is at zero."""
    found: dict[float, dict[str, Entry]] = {}
    for place, row in enumerate(rows.itertuples()):
        normal = 2 * ndtr(-abs(row.estimate) / row.std_error) if row.std_error > 0 else 1.0
        interval = (row.conf_low, row.conf_high) if tied is not None and tied[place] else None
        entry = Entry(row.estimate, row.std_error, getattr(row, "p_value", normal), interval)
        found.setdefault(0.0 if np.isnan(row.quantile) else row.quantile, {})[row.term] = entry
    return dict(sorted(found.items()))


def suited(entries: Sequence[Entry | None], outcomes: Sequence[str], figures: int = 3) -> list[int]:
    """Cells of one outcome share their decimals, as far as each one's standard error bears that."""
    found = [0] * len(entries)
    for outcome in dict.fromkeys(outcomes):
        own = {j: e for j, e in enumerate(entries) if e and outcomes[j] == outcome}
        present = np.array(
            [(e.error, e.estimate, *(e.interval or (0, 0))) for e in own.values()]
        ).reshape(-1, 4)
        usual = numbers.decimals(present[:, 0], present[:, 1], present[:, 2:], figures=figures)
        whole = np.isnan(present[:, 0]).all() and np.allclose(
            present[:, 1:], present[:, 1:].round(), 0, 1e-9
        )
        for j, entry in own.items():
            found[j] = 0 if whole else usual
            if not whole and 0 < entry.noise < np.inf:
                fewest, most = (
                    numbers.decimals(np.array([entry.noise]), figures=n) for n in (_FEWEST, _MOST)
                )
                found[j] = min(max(usual, fewest), most)
    return found


def places_for(entries: Sequence[Entry | None], outcomes: Sequence[str], style: Style) -> list[int]:
    return style.places(suited(entries, outcomes))


def stacked(
    label: str, entries: Sequence[Entry | None], places: Sequence[int], style: Style
) -> list[Row]:
    """A row of estimates, and beneath it their standard errors and any intervals on ties."""
    lines = [[""] * len(entries) for _ in range(3)]
    for j, (entry, own) in enumerate(zip(entries, places, strict=True)):
        if entry is None:
            continue
        stars = "*" * sum(entry.p_value < cut for cut in style.cuts)
        lines[0][j] = (numbers.show_nonzero if stars else numbers.show)(
            entry.estimate, own
        ).between("", stars)
        below = [] if entry.interval is None else [numbers.show_interval(entry.interval, own)]
        if not ((below or entry.bare or np.isnan(entry.estimate)) and np.isnan(entry.error)):
            below.insert(0, numbers.show_nonzero(entry.error, own).between("(", ")"))
        for line, text in zip(lines[1:], below, strict=False):
            line[j] = text
    return [
        Row(label, tuple(lines[0])),
        *(Row("", tuple(line), "under") for line in lines[1:] if any(line)),
    ]
