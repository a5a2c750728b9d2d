"""The fits of several groups or outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ivqte.base import guesses
from ivqte.base.findings import logged
from ivqte.base.storable import called_by_pickles
from ivqte.errors import IvqteError, listing, suggest
from ivqte.record.schema.coding import read_label, write_label
from ivqte.report import panels, plotting, tables
from ivqte.report.style import Style
from ivqte.report.table import Table
from ivqte.results.result import Result, mean_to_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        for known, fit in zip(self, self._fits, strict=True):
            if isinstance(is_equal := known == key, bool | np.bool_) and is_equal:
                return fit
        raise KeyError(f"{key!r}. The fits are {listing(map(repr, self), 12)}.")

    if not TYPE_CHECKING:  # so that an editor still flags a member that does not exist

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(Result, name):
                example = f"fits[{next(iter(self))!r}].{name}"
                raise AttributeError(f"There are several fits. Pick one, as in {example}.")
            raise AttributeError(f"{name}. {suggest(name, ['summary', 'tidy', 'plot', 'items'])}")

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Every fit's `tidy()`, after columns that say which it is.

        >>> list(ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr").tidy())[:2]
        ['marr', 'term']
        """
        parts = [fit.tidy(level) for fit in self._fits]
        rows = pd.concat(parts, ignore_index=True)
        names = ["outcome"] if self._by_outcome else []
        for name in self._by:
            names.append(f"by_{name}" if name in (*rows, *names) else name)
        keys = np.repeat(np.array(self._keys, dtype=object), list(map(len, parts)), axis=0)
        return pd.concat([pd.DataFrame(keys, columns=names).infer_objects(), rows], axis=1)

    def without_data(self) -> "Fits":
        """Every fit with no row of the data.

        >>> len(ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr").without_data())
        2
        """
        return replace(self, _fits=tuple(fit.without_data() for fit in self._fits))

    @property
    def _outcomes(self) -> set[str]:
        return {fit._record.sample.roles.outcome.text for fit in self._fits}

    @property
    def _panels(self) -> panels.Grouped:
        return panels.of_groups(self._by, zip(self._keys, self._fits, strict=True))

    def summary(self, **keywords: Any) -> Table:
        """The fits side by side, with a panel for each outcome. The keywords are those of `table`.

        >>> fits = ivate("nettfa ~ p401k | e401k", datasets.load("k401k"), by="marr")
        >>> "Married" in str(fits.summary(labels={"marr = 1": "Married"}))
        True
        """
        return tables.of_several(self, Style.of("summary", keywords))

    def plot(
        self,
        kind: Literal["effect"] = "effect",
        *,
        ax: Any = None,
        band: plotting.Shading | None = "pointwise",
        level: float | None = None,
        term: str | None = None,
        labels: Mapping[str, str] | None = None,
        colors: Any = None,
        mean: bool = False,
        **unknown: Any,
    ) -> "Axes | Any":
        """A curve and one band for each group, on one axes for each outcome. Means make a forest plot.

        The keywords are those of a single fit's `plot`, with a list of `colors` for the groups.

        >>> data = datasets.load("k401k")
        >>> ax = ivqte("nettfa ~ p401k | e401k", data, quantiles=[0.6, 0.9], by="marr").plot()
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['marr = 0', 'marr = 1', '95% pointwise']
        """
        for name in unknown:
            raise guesses.no_keyword("plot", name, ["colors", "labels", "band", "term"], None)
        if kind != "effect":
            raise IvqteError(
                f"Several fits plot their effects. For {kind!r}, pick one, as in "
                f"fits[{next(iter(self))!r}].plot({kind!r})."
            )
        level = self._fits[0]._record.level(level)
        look = plotting.Look(ax, band, level, term, labels, mean_to_draw(mean))
        by_outcome = self._panels
        if not self._by:
            by_outcome = {outcome: {"": fit} for outcome, fit in by_outcome[""].items()}
        with logged() as log:
            return plotting.of_several(by_outcome, look, colors, log)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        keys = tuple(tuple(map(write_label, key)) for key in self._keys)
        return restore_several, (self._by, self._by_outcome, keys, self._fits)


@called_by_pickles
def restore_several(by: Any, by_outcome: bool, keys: Any, fits: Any) -> Fits:
    """Open stored fits."""
    return Fits(by, by_outcome, tuple(tuple(map(read_label, key)) for key in keys), fits)
