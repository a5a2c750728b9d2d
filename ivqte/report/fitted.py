"""One fit as a table holds it: its estimates by quantile and by term."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding, Log
from ivqte.derived import baselines
from ivqte.errors import IvqteError
from ivqte.record import frames
from ivqte.record.record import COMPARISON, Record
from ivqte.report.cells import Entry, entries_of
from ivqte.report.panels import Key, Member

_COLUMNS = {"term", "quantile", "estimate", "std_error"}
FRAME_LEVEL = 0.95  # of the intervals that a frame without any is given


@dataclass(frozen=True)
class Model:
    """One fit, or one frame of margins."""

    name: str  # blank if it is only to be numbered
    group: Key  # of by=
    source: Any
    record: Record | None
    entries: dict[float, dict[str, Entry]]  # by quantile and by term
    remarks: tuple[Finding, ...] = ()  # on rows that the table added

    @staticmethod
    def of(member: Member, rows: Collection[str]) -> "Model":
        """With those of Y0, Y1 and percent that are among the `rows`."""
        name, source, group = member
        if not isinstance(record := getattr(source, "_record", None), Record):
            return Model(name, Key.of(()), source, None, entries_of(_checked_frame(source)))
        tied = np.isin(record.by_term, record.ties.positions if record.ties else [])
        entries, log = entries_of(record.tidy(), set(np.flatnonzero(tied))), Log()
        asked = [row for row in baselines.LABELS if row in rows and row not in record.terms]
        reasons = {row: baselines.lacking(record, row) for row in asked}
        if available := [row for row in asked if not reasons[row]]:
            with np.errstate(all="ignore"):
                added = baselines.tidy(
                    record, record.level(None), log if "percent" in available else Log()
                )
            added.loc[added.term != "percent", "p_value"] = np.nan  # a level gets no stars
            # Their intervals do not allow for ties, so they have none where the effect's must.
            on_ties = [tau for tau, own in entries.items() if own[record.terms[0]].is_tied]
            added.loc[added["quantile"].isin(on_ties), ["conf_low", "conf_high"]] = np.nan
            shown = added[added.term.isin(available)]
            for tau, by_term in entries_of(shown, may_lack_error=True).items():
                entries[tau] |= by_term
        if (why := next(filter(None, reasons.values()), None)) and record.method != COMPARISON:
            which = "without" if reasons.get("Y0") else "with"
            log.note("undefined", f"The fit has no outcome {which} treatment, because {why}.")
        group = Key.of(record.sample.group) if group is None else group
        return Model(name, group, source, record, entries, tuple(log.findings))

    @property
    def outcome(self) -> str:
        return self.record.sample.roles.outcome.text if self.record else ""

    @property
    def terms(self) -> list[str]:
        return list(next(iter(self.entries.values())))

    @property
    def treatments(self) -> Sequence[str]:
        """The terms that are effects: in a regression, those that contain a treatment."""
        if self.record is None:
            return self.terms
        count = 1 + len(self.record.sample.interactions) if self.record.link else None
        return self.record.terms[:count]


def _checked_frame(frame: Any) -> pd.DataFrame:
    """A frame of estimates. The p-values and intervals that it lacks are the normal distribution's."""
    if not (isinstance(frame, pd.DataFrame) and set(frame) >= _COLUMNS):
        raise IvqteError(
            f"table() takes results, or frames from margins(), not a {type(frame).__name__}. "
            "Pass several fits as separate arguments, in one list or in one dict."
        )
    if frame.duplicated(["term", "quantile"]).any():
        raise IvqteError(
            "The frame has several estimates for one term and quantile, and a cell can show only one. "
            "Pass the fits themselves, or a frame for each."
        )
    errors = frame.std_error.where(frame.std_error > 0).to_numpy(float)
    normal = frames.interval(frame.estimate.to_numpy(float), errors, FRAME_LEVEL)
    return frame.assign(**{name: column for name, column in normal.items() if name not in frame})
