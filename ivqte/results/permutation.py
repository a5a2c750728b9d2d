"""The result of a permutation test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ivqte.base.findings import Finding
from ivqte.base.storable import Storable
from ivqte.report import permutations
from ivqte.report.style import Style
from ivqte.report.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest(Storable, stored_as="PermutationTest", has_frames=True):
    """`p_value` is for the null of no effect at any quantile, and of any arm. `draws` counts the
    assignments that were tried, and `is_exact` says whether those were all that there are.

    >>> permutation_test("re78 ~ treat", datasets.load("nsw"), draws=999).p_value < 0.05
    True
    """

    p_value: float
    draws: int
    is_exact: bool
    findings: tuple[Finding, ...]
    _numbers: pd.DataFrame
    _curves: pd.DataFrame  # by term, the largest statistic and its p-value
    _outcome: str
    _note: str
    _titles: tuple[tuple[str, str], ...]  # the variables' labels in their file

    def tidy(self) -> pd.DataFrame:
        """A row for each arm and quantile, with its estimate, its statistic and its own p-value.

        >>> test = permutation_test("re78 ~ treat", datasets.load("nsw"), [0.75, 0.9], draws=99)
        >>> list(test.tidy())
        ['term', 'quantile', 'estimate', 'statistic', 'p_value']
        """
        return self._numbers.copy()

    def summary(
        self,
        *,
        labels: Mapping[str, Any] | None = None,
        title: str | None = None,
        digits: int | None = None,
        stars: bool | Sequence[float] = False,
        notes: str | Sequence[str] | bool | None = None,
    ) -> Table:
        """The estimates with their p-values, as a table to print or save. The keywords are `table`'s.

        >>> test = permutation_test("re78 ~ treat", datasets.load("nsw"), draws=99)
        >>> "1,794" in test.summary().to_markdown()
        True
        """
        style = Style(
            None, labels, title, digits, stars, notes=notes, beneath="p", titles=dict(self._titles)
        )
        return permutations.table(
            self._numbers, self._curves, self._outcome, self._note, self.findings, style
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
