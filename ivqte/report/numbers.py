"""Numbers as a journal prints them."""

import math
import re
from typing import Any

import numpy as np

from ivqte.base.storable import Storable
from ivqte.numerics.arrays import Floats

NOT_AVAILABLE = "n/a"
_MOST_DECIMALS = 9  # with more, a number takes an exponent
_EXACT = 1e-12  # a quantile that rounding moves by less is printed in full
_LEAST_P = 0.001
_DIGITS = 15  # that a float holds
_NUMBER = re.compile(r"([(\[]?-?\d[\d,]*)((?:\.\d+)?(?:e[-+]\d+)?[)\]%]?\**)")


def decimals(*candidates: Floats, figures: int = 3) -> int:
    """The decimals that show the typical size of the first usable candidate to three figures."""
    for values in candidates:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if len(sizes):
            typical = np.sort(sizes)[(len(sizes) - 1) // 2]
            return max(0, figures - 1 - math.floor(math.log10(typical)))
    return 0


class Number(str, Storable, stored_as="Number"):
    """The printed text, which keeps its value for a spreadsheet."""

    value: float
    centred: bool  # in its column, and not set by its decimal point

    def __new__(cls, text: str = "", value: float = math.nan, *, centred: bool = False) -> "Number":
        number = super().__new__(cls, text)
        number.value, number.centred = float(value), centred
        return number

    def between(self, before: str, after: str) -> "Number":
        return Number(f"{before}{self}{after}", self.value, centred=self.centred)

    def _stored(self) -> dict[str, Any]:
        return {"text": str(self), **vars(self)}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> "Number":
        return cls(**stored)


def show(value: float, places: int) -> Number:
    if math.isnan(value):
        return Number(NOT_AVAILABLE, value)
    if 10**_DIGITS <= abs(value) < math.inf:
        return Number(f"{value:.3e}", value)
    if places > _MOST_DECIMALS and math.isfinite(value):
        size = math.floor(math.log10(abs(rounded))) if (rounded := round(value, places)) else None
        return Number("0" if size is None else f"{rounded:.{min(places + size, _DIGITS)}e}", value)
    text = f"{value:,.{places}f}"
    return Number(text.lstrip("-") if float(text.replace(",", "")) == 0 else text, value)


def show_count(value: float) -> Number:
    return Number(show(value, 0), value, centred=True)


def show_p_value(value: float) -> Number:
    """It has its own decimals, so it is not set by those of the estimate above it."""
    if value < _LEAST_P:
        return Number(f"<{_LEAST_P}", centred=True)
    return Number(show(value, 3), value, centred=True)


def show_nonzero(value: float, places: int) -> Number:
    """For a standard error or a significant estimate, which is never rounded to zero."""
    if 0 < abs(value) <= 0.5 * 10.0**-places:
        places = decimals(np.array([value]), figures=1)
    return show(value, places)


def quantile_labels(quantiles: Floats) -> list[str]:
    """0.10 and 0.25, with more digits only where two would not tell them apart."""
    for places in range(2, 13):
        rounded = np.round(quantiles, places)
        close = np.abs(rounded - quantiles).max() < _EXACT or places >= 4
        if close and len(set(rounded)) == len(quantiles):
            break
    return [f"{tau:.{places}f}" for tau in quantiles]


def at_point(cell: str) -> tuple[str, str] | None:
    """A number cut where its decimal point is or would be; None for other text."""
    if isinstance(cell, Number) and cell.centred:
        return None
    if cell.strip("()[]") in (NOT_AVAILABLE, "inf", "-inf"):
        cut = len(cell.rstrip(")]")) - 2
        return cell[:cut], cell[cut:]
    match = _NUMBER.fullmatch(cell)
    return (match[1], match[2]) if match else None
