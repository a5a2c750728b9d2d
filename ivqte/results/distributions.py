"""The distributions of the two potential outcomes, as the user sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base import arguments
from ivqte.base.findings import logged
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived import baselines, cdfs
from ivqte.derived.cdfs import ARMS
from ivqte.errors import IvqteError, choice
from ivqte.inference import cdf_bands
from ivqte.inference.inequality import inequality
from ivqte.inference.process import Test
from ivqte.record import frames
from ivqte.record.record import Record
from ivqte.record.schema import estimates, format_1, format_2_objects

_NULLS = {
    "equal": ((1, -1), "Y0 and Y1 have the same distribution"),
    "treated_dominates": ((1,), "Y1 dominates Y0: its cdf is nowhere higher"),
    "untreated_dominates": ((-1,), "Y0 dominates Y1: its cdf is nowhere higher"),
}
_QUARTILES = (0.25, 0.5, 0.75)


@dataclass(frozen=True, repr=False)
class Distributions:
    """The outcome without treatment (Y0) and with it (Y1), in the population of the fit.

    >>> fit = ivqte("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> fit.distributions.quantiles([0.5, 0.9]).shape
    (2, 2)
    """

    _record: Record
    _outcomes: PotentialOutcomes

    def cdf(self, values: Any = None) -> pd.DataFrame:
        """Both cdfs at `values`, or at every distinct outcome.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.cdf(0).round(3)
                 Y0     Y1
        re78
        0.0   0.354  0.243
        """
        return cdfs.at(self._record, values)

    def quantiles(self, quantiles: Any = None) -> pd.DataFrame:
        """Both quantile functions, by default at the fit's quantiles.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.quantiles().round().to_dict("list")
        {'Y0': [7284.0], 'Y1': [9643.0]}
        """
        fitted = _QUARTILES if self._record.quantiles is None else self._record.quantiles
        at = arguments.quantiles(fitted if quantiles is None else quantiles)
        columns = (self._outcomes.quantiles(arm, at) for arm in (0, 1))
        return pd.DataFrame(dict(zip(ARMS, columns, strict=True)), frames.quantile_index(at))

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """The terms "Y0", "Y1", "effect" and "percent", in the columns of the fit's `tidy()`.

        The last is the effect as a percentage of Y0. Its interval is Fieller's, so it is not
        symmetric, and is unbounded if Y0 may be zero.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.tidy().estimate.round().tolist()
        [7284.0, 9643.0, 2359.0, 32.0]
        """
        with logged() as log:
            return baselines.tidy(self._record, self._record.level(level), log)

    def mean(self) -> pd.Series:
        """Both means.

        >>> ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).distributions.mean().round()
        Y0    4555.0
        Y1    6349.0
        Name: mean, dtype: float64
        """
        return pd.Series([self._outcomes.mean(arm) for arm in (0, 1)], list(ARMS), name="mean")

    def band(self, level: float | None = None) -> pd.DataFrame:
        """Bands that hold for both cdfs at once, between their 5th and 95th percentiles.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.band().loc["Y1"].columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        with logged():
            return cdfs.bands(self._record, self._record.level(level))

    def test(self, null: str) -> Test:
        """Compare the cdfs (Abadie 2002). It holds with mass points.

        `null` is "equal", or first-order stochastic dominance: "treated_dominates" says that
        F₁ ≤ F₀ everywhere, and "untreated_dominates" the reverse.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.test("treated_dominates").p_value > 0.5
        True
        """
        signs, words = _NULLS[choice("null", null, tuple(_NULLS))]
        with logged():
            return cdf_bands.compare_cdfs(self._outcomes, signs, words, self._record.simulation)

    def inequality(
        self, lower: float = 0.1, upper: float = 0.9, *, relative: bool = False
    ) -> pd.DataFrame:
        """A quantile range and ratio, the variance and the Gini coefficient: each for Y0 and Y1,
        and the effect on it with its standard error. The effect is their difference, or with
        `relative` their ratio, whose test and interval are those of its logarithm.

        >>> fit = ivate("wage ~ I(educ > 12) + age + black", datasets.load("card"))
        >>> fit.distributions.inequality().index.tolist()
        ['Q(0.9) - Q(0.1)', 'Q(0.9) / Q(0.1)', 'Variance', 'Gini']
        """
        ends = [
            float(arguments.quantiles(end, name)[0])
            for name, end in (("lower", lower), ("upper", upper))
        ]
        if ends[0] >= ends[1]:
            raise IvqteError(f"lower={lower!r} must be below upper={upper!r}. Swap them.")
        with logged() as log:
            names, values, errors = inequality(
                self._outcomes, ends[0], ends[1], arguments.flag("relative", relative), log
            )
            gaps = np.diff(np.log(values) if relative else values)[:, 0]
        level, degrees = self._record.inference.level, self._outcomes.variance.degrees
        effect = frames.interval(gaps, errors, level, degrees)
        if relative:
            effect |= {name: np.exp(effect[name]) for name in ("estimate", "conf_low", "conf_high")}
            effect["std_error"] = errors * effect["estimate"]
        return pd.DataFrame(
            {**dict(zip(ARMS, values.T, strict=True)), **effect}, pd.Index(names, name="measure")
        )

    def __repr__(self) -> str:
        table = pd.concat([self.quantiles(), self.mean().to_frame().T])
        return f"Potential outcomes: quantiles and mean\n{table}"

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_distributions, (estimates.FORMAT, estimates.write(self._record))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first two releases pickled their own objects."""
        old = format_1.flattened(state["_record"])
        if "design" in old:
            record = estimates.read({"_record": old}, version=1)
        else:
            record = estimates.read(format_2_objects.stored(old), version=2)
        vars(self).update(vars(distributions(record)))


def restore_distributions(version: int, stored: dict[str, Any]) -> Distributions:
    """Open stored distributions."""
    return distributions(estimates.read(stored, version))


restore_distributions.__module__ = "ivqte.results.storage"  # the name by which pickles call it


def distributions(record: Record) -> Distributions:
    return Distributions(record, cdfs.outcomes_of(record))
