"""`compare`, which gives the difference between two fits as a result."""

from typing import Any

from ivqte.base import arguments, guesses
from ivqte.derived.difference import difference
from ivqte.errors import IvqteError
from ivqte.record.record import COMPARISON, DECOMPOSITION
from ivqte.results.result import Result


def compare(a: Result, b: Result, *, shared: bool | None = None, **unknown: Any) -> Result:
    """The effect in `a` less that in `b`, as a result with its own `tidy`, `band`, `test` and `plot`.

    The fits may be of two groups, outcomes, methods or specifications. Their samples may be apart,
    overlap or be the same, and so may their clusters. A mean is compared with each quantile.

    Parameters
    ----------
    shared
        If both fits were given `id=`, that says which rows are the same person. Otherwise it is
        worked out from the index and the variables, with a warning if it cannot be. True says that
        equal labels of the index are the same row, and False that no row is in both.

    Examples
    --------
    >>> fits = ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"), by="marr")
    >>> compare(fits[1], fits[0]).tidy().term.tolist()
    ['p401k']
    """
    guesses.refuse_keywords(compare, unknown)
    for fit in (a, b):
        if not isinstance(fit, Result) or fit.method in (COMPARISON, DECOMPOSITION):
            raise IvqteError(
                "compare() takes two results of ivqte() or ivate(). From several fits, pick two, as "
                "in compare(fits[1], fits[0])."
            )
    shared = None if shared is None else arguments.flag("shared", shared)
    return Result(difference(a._record, b._record, shared=shared))
