"""The distributions of the two potential outcomes, as the user sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte import checks
from ivqte.errors import IvqteError
from ivqte.inference.potential import PotentialOutcomes
from ivqte.results import frames
from ivqte.results.record import Record

ARMS = ("Y0", "Y1")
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
        try:
            at = (
                np.unique(self._outcomes.outcome)
                if values is None
                else np.array(values, float).ravel()
            )
        except (TypeError, ValueError):
            at = np.array([np.nan])
        if np.isnan(at).any():
            raise IvqteError(f"cdf() takes values of the outcome, not {values!r}. Pass numbers.")
        index = pd.Index(at, name=self._record.design.roles.outcome.text)
        return pd.DataFrame(
            dict(zip(ARMS, (a.at(at) for a in self._outcomes.arms), strict=True)), index
        )

    def quantiles(self, quantiles: Any = None) -> pd.DataFrame:
        """Both quantile functions, by default at the fit's quantiles.

        >>> fit = ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75)
        >>> fit.distributions.quantiles().round().to_dict("list")
        {'Y0': [7284.0], 'Y1': [9643.0]}
        """
        fitted = _QUARTILES if self._record.quantiles is None else self._record.quantiles
        at = checks.quantiles(fitted if quantiles is None else quantiles)
        columns = (arm.quantile(at) for arm in self._outcomes.arms)
        return pd.DataFrame(dict(zip(ARMS, columns, strict=True)), frames.quantile_index(at))

    def mean(self) -> pd.Series:
        """Both means.

        >>> ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75).distributions.mean().round()
        Y0    4555.0
        Y1    6349.0
        Name: mean, dtype: float64
        """
        return pd.Series([self._outcomes.mean(arm) for arm in (0, 1)], list(ARMS), name="mean")

    def __repr__(self) -> str:
        table = pd.concat([self.quantiles(), self.mean().to_frame().T])
        return f"Potential outcomes: quantiles and mean\n{table}"
