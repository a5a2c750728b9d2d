"""The distributions of the two potential outcomes, as the user sees them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ivqte.base.findings import logged
from ivqte.base.storable import FORMAT, called_by_pickles
from ivqte.derived import baselines, distributions
from ivqte.inference.process import Test
from ivqte.record.record import Record
from ivqte.record.schema import estimates, released_objects
from ivqte.report import descriptions


@dataclass(frozen=True, repr=False)
class Distributions:
    """The outcome without treatment (Y0) and with it (Y1), in the population of the fit.

    >>> fit = ivqte("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> fit.distributions.quantiles([0.5, 0.9]).shape
    (2, 2)
    """

    _record: Record

    def cdf(self, values: Any = None) -> pd.DataFrame:
        """Both cdfs at `values`, or at every distinct outcome.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.cdf(0).round(3)
                 Y0     Y1
        re78
        0.0   0.354  0.243
        """
        return distributions.cdfs(self._record, values)

    def quantiles(self, quantiles: Any = None) -> pd.DataFrame:
        """Both quantile functions, by default at the fit's quantiles.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.quantiles().round().to_dict("list")
        {'Y0': [7284.0], 'Y1': [9643.0]}
        """
        return distributions.quantiles(self._record, quantiles)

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
        return distributions.means(self._record)

    def band(self, level: float | None = None) -> pd.DataFrame:
        """Bands that hold for both cdfs at once, between their 5th and 95th percentiles.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.band().loc["Y1"].columns.tolist()
        ['estimate', 'lower', 'upper']
        """
        with logged():
            return distributions.bands(self._record, self._record.level(level))

    def test(self, null: distributions.Null, *, term: str | None = None) -> Test:
        """Compare the cdfs (Abadie 2002). It holds with mass points.

        `null` is "equal", or first-order stochastic dominance: "treated_dominates" says that
        F₁ ≤ F₀ everywhere, and "untreated_dominates" the reverse.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.test("treated_dominates").p_value > 0.5
        True
        """
        with logged():
            return distributions.test(self._record, null, term)

    def probabilities(
        self, values: Any, level: float | None = None, *, term: str | None = None
    ) -> pd.DataFrame:
        """The effect on the share at or below each of the `values`, such as a poverty line.

        >>> fit = ivate("nettfa ~ p401k | e401k", datasets.load("k401k"))
        >>> fit.distributions.probabilities([0, 10]).estimate.round(2).tolist()
        [-0.3, -0.37]
        """
        with logged():
            return distributions.probabilities(
                self._record, values, term, self._record.level(level)
            )

    def share_gaining(self, level: float | None = None, *, term: str | None = None) -> pd.DataFrame:
        """Bounds on the share of people whose outcome the treatment raises, with confidence limits.

        Nobody is seen both with and without the treatment, so the two distributions only bound it.

        >>> fit = ivate("nettfa ~ p401k | e401k", datasets.load("k401k"))
        >>> list(fit.distributions.share_gaining())
        ['lower', 'upper', 'conf_low', 'conf_high']
        """
        with logged():
            return distributions.share_gaining(self._record, term, self._record.level(level))

    def inequality(
        self,
        lower: float = 0.1,
        upper: float = 0.9,
        *,
        relative: bool = False,
        term: str | None = None,
    ) -> pd.DataFrame:
        """A quantile range and ratio, the variance and the Gini coefficient: each for Y0 and Y1,
        and the effect on it with its standard error. The effect is their difference, or with
        `relative` their ratio, whose test and interval are those of its logarithm.

        >>> fit = ivate("wage ~ I(educ > 12) + age + black", datasets.load("card"))
        >>> fit.distributions.inequality().index.tolist()
        ['Q(0.9) - Q(0.1)', 'Q(0.9) / Q(0.1)', 'Variance', 'Gini']
        """
        record = self._record
        with logged() as log:
            return distributions.effects_on_inequality(
                record, lower, upper, term, log, relative=relative
            )

    def __repr__(self) -> str:
        return descriptions.of_distributions(self.quantiles(), self.mean())

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_distributions, (FORMAT, estimates.write(self._record))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first two releases pickled their own objects."""
        vars(self)["_record"] = released_objects.read(state["_record"])


@called_by_pickles
def restore_distributions(version: int, stored: dict[str, Any]) -> Distributions:
    """Open stored distributions."""
    return Distributions(estimates.read(stored, version))
