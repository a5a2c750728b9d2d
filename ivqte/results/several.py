"""The fits of several groups or outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.guesses import NoKeywordError
from ivqte.errors import IvqteError, listing, suggest
from ivqte.report import figures, tables
from ivqte.report.style import Key, Style
from ivqte.report.table import Table
from ivqte.results.result import Result

OUTCOME = "outcome"


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Mapping[Any, Result]):
    """A result for each group of `by=`, or for each outcome. With both, a key is (outcome, group).

    >>> fits = ivate("nettfa + pira ~ p401k | e401k + inc", datasets.load("k401k"), by="marr")
    >>> list(fits)
    [('nettfa', 0), ('nettfa', 1), ('pira', 0), ('pira', 1)]
    """

    _by: tuple[str, ...]
    _by_outcome: bool
    _keys: tuple[tuple[Any, ...], ...]  # any outcome, and then the value of each grouping variable
    _fits: tuple[Result, ...]

    def __iter__(self) -> Iterator[Any]:
        return (key if key[1:] else key[0] for key in self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, key: Any) -> Result:
        for own, fit in zip(self, self._fits, strict=True):
            if isinstance(own == key, bool | np.bool_) and own == key:
                return fit
        raise KeyError(f"{key!r}. The fits are {listing(map(repr, self), 12)}.")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(Result, name):
            raise AttributeError(
                f"There are several fits. Pick one, as in fits[{next(iter(self))!r}].{name}."
            )
        raise AttributeError(f"{name}. {suggest(name, ['summary', 'tidy', 'plot', 'items'])}")

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Every fit's `tidy()`, after columns that say which it is.

        >>> list(ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr").tidy())[:2]
        ['marr', 'term']
        """
        parts = [fit.tidy(level) for fit in self._fits]
        rows, names = pd.concat(parts, ignore_index=True), [OUTCOME] * self._by_outcome
        for name in self._by:
            names.append(f"by_{name}" if name in (*rows, *names) else name)
        keys = pd.DataFrame(
            np.repeat(np.array(self._keys, dtype=object), list(map(len, parts)), axis=0),
            columns=names,
        )
        return pd.concat([keys.infer_objects(), rows], axis=1)

    def without_data(self) -> "Fits":
        """Every fit with no row of the data.

        >>> len(ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr").without_data())
        2
        """
        return Fits(
            self._by, self._by_outcome, self._keys, tuple(f.without_data() for f in self._fits)
        )

    @property
    def _outcomes(self) -> set[str]:
        return {fit._record.sample.roles.outcome.text for fit in self._fits}

    def _panels(self) -> dict[str, dict[str, Result]]:
        """A group is named as in "sex = 1", which `labels=` can replace."""
        found: dict[str, dict[str, Result]] = {}
        for key, fit in zip(self._keys, self._fits, strict=True):
            outcome = Key.of([(key[0], None)] * self._by_outcome)
            group = Key.of(zip(self._by, map(_spelled, key[self._by_outcome :]), strict=True))
            panel, name = (outcome, group) if group else (group, outcome)
            found.setdefault(panel, {})[name] = fit
        return found

    def summary(self, **keywords: Any) -> Table:
        """The fits side by side, with a panel for each outcome. The keywords are those of `table`.

        >>> fits = ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr")
        >>> "Married" in str(fits.summary(labels={"marr = 1": "Married"}))
        True
        """
        return tables.of_several(self._panels(), Style.of("summary", keywords))

    def plot(
        self,
        kind: str = "effect",
        *,
        ax: Any = None,
        band: str | None = "pointwise",
        level: float | None = None,
        term: str | None = None,
        labels: Mapping[str, str] | None = None,
        colors: Any = None,
        mean: bool = False,
        **unknown: Any,
    ) -> Any:
        """A curve and one band for each group, on one axes for each outcome.

        The keywords are those of a single fit's `plot`, with a list of `colors` for the groups.

        >>> data = datasets.load("k401k")
        >>> ax = ivqte("nettfa ~ p401k | e401k", data, quantiles=[0.6, 0.9], by="marr").plot()
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['marr = 0', 'marr = 1', '95% pointwise']
        """
        for name in unknown:
            raise NoKeywordError(
                f"plot() has no keyword {name!r}. {suggest(name, ['colors', 'labels', 'band', 'term'])}"
            )
        if kind != "effect":
            raise IvqteError(
                f"Several fits plot their effects. For {kind!r}, pick one, as in "
                f"fits[{next(iter(self))!r}].plot({kind!r})."
            )
        panels = self._panels()
        if not self._by:
            panels = {name: {"": fit} for name, fit in panels[""].items()}
        grid = np.ravel(figures.new_axes(len(panels), size=figures.BESIDE) if ax is None else ax)
        most = max(map(len, panels.values()))
        colors = (
            [None] * most
            if colors is None
            else [colors]
            if isinstance(colors, str)
            else list(colors)
        )
        if len(grid) < len(panels) or len(colors) < most:
            raise IvqteError(
                f"The plot has {len(panels)} axes of {most} curves. Give as many in ax= and colors=, or none."
            )
        for axes, fits in zip(grid, panels.values(), strict=False):
            for (name, fit), color in zip(fits.items(), colors, strict=False):
                label = Style(labels=labels, titles=fit._record.sample.titles).name(name) or None
                keywords = {
                    "level": level,
                    "term": term,
                    "labels": labels,
                    "color": color,
                    "mean": mean,
                }
                fit.plot(ax=axes, label=label, band=band and f"{band} alone", **keywords)
        return grid[0] if len(panels) == 1 else grid

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_several, (self._by, self._by_outcome, self._keys, self._fits)


def _spelled(value: Any) -> str:
    """In full, so that no two groups get one name."""
    return str(value).removesuffix(" 00:00:00").removesuffix(".0" * isinstance(value, float))


def restore_several(*parts: Any) -> Fits:
    """Open stored fits."""
    return Fits(*parts)


restore_several.__module__ = "ivqte.results.storage"  # the name by which pickles call it
