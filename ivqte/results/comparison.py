"""The two ways to compare fits: side by side in a table, and by their difference."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ivqte.base import arguments, guesses
from ivqte.derived.difference import difference
from ivqte.errors import IvqteError
from ivqte.record.record import COMPARISON, DECOMPOSITION
from ivqte.report import tables
from ivqte.report.style import Beneath, Down, Style
from ivqte.report.table import Table
from ivqte.results.result import Result

Extra = Callable[[Any], Any] | Sequence[Any] | Mapping[str, Sequence[Any]] | str


def table(
    *fits: Any,
    rows: Sequence[str] | None = None,
    labels: Mapping[str, Any] | None = None,
    extra: Mapping[str, Extra] | None = None,
    title: str | None = None,
    notes: str | Sequence[str] | bool | None = None,
    digits: int | Sequence[int] | None = None,
    stars: bool | Sequence[float] = False,
    down: Down | None = None,
    beneath: Beneath | None = None,
    detail: bool = False,
    **unknown: Any,
) -> Table:
    """Put fits side by side: a column for a mean, and one for each quantile.

    Parameters
    ----------
    fits
        Results, or frames from `margins()`. A list numbers them and a dict names them. Either may hold
        the fits of several outcomes or groups, which then head the columns. A dict of lists or of
        dicts makes a panel of each.
    rows
        The terms and other rows to show, in order. The default is all terms, and "Observations". "Y0"
        and "Y1" add the outcome without and with treatment, and "percent" the percentage effect. There
        are also "F", "First stage", "Clusters", "R2", "Controls" and "Fixed effects".
    labels
        What to print for a term, a variable, a level, a fit or a panel.
    extra
        Further rows by label: a value for each fit or for each column, a dict of those by panel,
        or a function that takes a fit and gives one value or one for each of its columns.
    title, notes
        The heading; and text to add to the note, a list of texts in place of it, or False for none.
    digits, stars
        Decimals, for all columns or for each, in place of those that suit each outcome; stars for
        significance, or a list of the p-values at which to give them.
    down
        What runs down the rows: "terms", "quantiles" or "fits". The default is terms, unless one
        of several fits has more than ten quantiles.
    beneath
        What stands under each estimate: "se", "interval" or "p". The default is the standard error,
        unless tied outcomes call for intervals. "p_holm", "p_stepdown" and "q_value" are adjusted for
        all the effects in the table, as by `multiple_testing`. They can also be named in `rows`.
    detail
        Whether to print every note and warning in full.

    Examples
    --------
    >>> data = datasets.load("k401k")
    >>> formula = "nettfa ~ p401k | e401k + inc + age"
    >>> fits = {"2SLS": ivate(formula, data, "2sls"), "QTE": ivqte(formula, data, "kappa", 0.5)}
    >>> "Participates" in str(table(fits, rows=["p401k"], labels={"p401k": "Participates"}))
    True
    """
    Style.of("table", unknown)
    style = Style(rows, labels, title, digits, stars, extra, notes, down, beneath, detail)
    return tables.of_several(fits[0] if len(fits) == 1 else fits, style)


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
