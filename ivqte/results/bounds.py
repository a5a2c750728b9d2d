"""What is known of an effect when an assumption fails: attrition bounds, and a sensitivity analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ivqte.base import arguments
from ivqte.base.findings import Finding, logged
from ivqte.base.progress import reporting
from ivqte.base.storable import Storable
from ivqte.derived import sensitivity
from ivqte.derived.sensitivity import Analysis
from ivqte.record.record import Record
from ivqte.report import bounds, bounds_paragraphs
from ivqte.report.style import Style
from ivqte.report.table import Table
from ivqte.report.writeup import Writeup

_Notes = str | Sequence[str] | bool | None


@dataclass(frozen=True, repr=False, eq=False)
class _Reported:
    """It holds no row of the data."""

    findings: tuple[Finding, ...]
    _numbers: pd.DataFrame
    _outcome: str
    _level: float
    _note: str
    _paragraph: str
    _titles: tuple[tuple[str, str], ...]  # the variables' labels in their file

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning."""
        return tuple(str(finding) for finding in self.findings if finding.warns)

    def tidy(self) -> pd.DataFrame:
        """The numbers, as a frame."""
        return self._numbers.copy()

    def writeup(self) -> Writeup:
        """A methods paragraph, with the assumptions and the references."""
        return Writeup(self._paragraph)

    def summary(
        self,
        *,
        labels: Mapping[str, Any] | None = None,
        title: str | None = None,
        digits: int | None = None,
        notes: _Notes = None,
    ) -> Table:
        """The table, to print or save. The keywords are `table`'s."""
        return self._table(
            Style(None, labels, title, digits, notes=notes, titles=dict(self._titles))
        )

    def _table(self, style: Style) -> Table:
        raise NotImplementedError

    def _plain(self, labels: Mapping[str, Any] | None) -> Style:
        return Style(labels=labels, titles=dict(self._titles), plain=True)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, repr=False, eq=False)
class AttritionBounds(_Reported, Storable, stored_as="AttritionBounds", has_frames=True):
    """`tidy()` has the `lower` and `upper` bounds, their standard errors, and the interval for the effect.
    `response_rates` are those without the treatment and with it.

    >>> data = datasets.load("nsw").assign(pay=lambda rows: rows.re78.where(rows.re78 > 0))
    >>> [round(rate, 2) for rate in attrition_bounds("pay ~ treat", data).response_rates]
    [0.65, 0.76]
    """

    nobs: int
    response_rates: tuple[float, float]

    def _table(self, style: Style) -> Table:
        return bounds.attrition_table(
            self._numbers, self._outcome, self._level, self._note, self.findings, style
        )

    def plot(self, *, ax: Any = None, labels: Mapping[str, Any] | None = None) -> Any:
        """The bounds and the interval over the quantiles, or as one row for a mean. It returns the axes."""
        name = self._plain(labels).label
        effect = f"Effect of {name(self._numbers.term[0])}"
        return bounds.attrition_figure(self._numbers, effect, name(self._outcome), self._level, ax)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(_Reported, Storable, stored_as="Sensitivity", has_frames=True):
    """`breakdown` is the least violation at which the interval holds zero, by quantile, and `reading` says
    that in a sentence. Without an instrument, `covariates` has each observed covariate's own factor.

    >>> fit = ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> fit.sensitivity().reading.startswith("The average effect stays significant unless e401k")
    True
    """

    breakdown: pd.Series
    covariates: pd.Series | None
    reading: str

    @staticmethod
    def of(record: Record, values: Any, *, progress: bool) -> "Sensitivity":
        with logged() as log, reporting(arguments.flag("progress", progress)):
            found = sensitivity.analysis(record, values, log)
        outcome, level = record.sample.roles.outcome.text, record.inference.level
        reading = bounds.reading(found, outcome, record.rows_for("").design.assignment_name)
        note = " ".join([reading, *bounds.sensitivity_note(found, level)])
        paragraph = " ".join(bounds_paragraphs.of_sensitivity(found.kind, reading))
        titles = tuple(record.sample.titles.items())
        reported = tuple(log.findings), found.curve, outcome, level, note, paragraph, titles
        return Sensitivity(*reported, found.breakdown, found.covariates, reading)

    @property
    def _found(self) -> Analysis:
        return Analysis(str(self.breakdown.name), self._numbers, self.breakdown, self.covariates)

    def _table(self, style: Style) -> Table:
        return bounds.sensitivity_table(
            self._found, self._outcome, self._note, self.findings, style
        )

    def plot(
        self,
        quantile: float | None = None,
        *,
        ax: Any = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Any:
        """The effect against the violation, for the mean or one `quantile`. For several quantiles, the
        default is the breakdown point at each. It returns the axes."""
        style = self._plain(labels)
        effect = f"Effect of {style.label(self._numbers.term[0])} on {style.label(self._outcome)}"
        at = None if quantile is None else float(arguments.quantiles(quantile, "quantile")[0])
        return bounds.sensitivity_figure(self._found, at, effect, self._level, style, ax)
