"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ivqte.report import panels, tables
from ivqte.report.style import Down, Style
from ivqte.report.table import Table

Extra = Callable[[Any], Any] | Sequence[Any] | Mapping[str, Sequence[Any]] | str


def table(
    *fits: Any,
    rows: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    extra: Mapping[str, Extra] | None = None,
    title: str | None = None,
    notes: str | Sequence[str] | bool | None = None,
    digits: int | Sequence[int] | None = None,
    stars: bool | Sequence[float] = False,
    down: Down | None = None,
    **unknown: Any,
) -> Table:
    """Put fits side by side: a column for a mean, and one for each quantile.

    Parameters
    ----------
    fits
        Results, or frames from `margins()`. A list numbers them and a dict names them. A dict
        of such lists or dicts makes a panel of each.
    rows
        The terms and extra rows to show, in order. The default is all, and "Observations". "Y0"
        and "Y1" add the outcome without and with treatment, and "percent" the percentage effect.
    labels
        What to print for a term, a variable, a fit or a panel.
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

    Examples
    --------
    >>> data = datasets.load("k401k")
    >>> formula = "nettfa ~ p401k | e401k + inc + age"
    >>> fits = {"2SLS": ivate(formula, data, "2sls"), "QTE": ivqte(formula, data, "kappa", 0.5)}
    >>> "Participates" in str(table(fits, rows=["p401k"], labels={"p401k": "Participates"}))
    True
    """
    Style.of("table", unknown)
    style = Style(rows, labels, title, digits, stars, extra, notes, down)
    return tables.of_several(panels.of_argument(fits[0] if len(fits) == 1 else fits), style)
