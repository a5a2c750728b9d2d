"""Numbers as a journal prints them."""

import math
import re

import numpy as np

from ivqte.numerics.arrays import Floats

NOT_AVAILABLE = "n/a"
_MOST_DECIMALS = 9
_NUMBER = re.compile(r"([(\[]?-?\d[\d,]*)((?:\.\d+)?(?:e[-+]\d+)?[)\]%]?\**)")


def decimals(*candidates: Floats, figures: int = 3) -> int:
    """The decimals that show the typical size of the first usable candidate to three figures."""
    for values in candidates:
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if len(sizes):
            typical = np.sort(sizes)[(len(sizes) - 1) // 2]
            return max(0, figures - 1 - math.floor(math.log10(typical)))
    return 0


def show(value: float, places: int) -> str:
    if math.isnan(value):
        return NOT_AVAILABLE
    if value and (places > _MOST_DECIMALS or 1e15 <= abs(value) < math.inf):
        return f"{value:.3e}"
    text = f"{value:,.{min(places, _MOST_DECIMALS)}f}"
    return text.lstrip("-") if float(text.replace(",", "")) == 0 else text


def show_error(error: float, places: int) -> str:
    """As `show`, but a positive standard error is never rounded to zero."""
    if 0 < error < 0.5 * 10.0**-places:
        places = decimals(np.array([error]), figures=1)
    return show(error, places)


def show_interval(ends: tuple[float, float], places: int) -> str:
    return f"[{show(ends[0], places)}, {show(ends[1], places)}]"


def quantile_labels(quantiles: Floats) -> list[str]:
    """0.10 and 0.25, with more digits only where two would not tell them apart."""
    for places in range(2, 13):
        rounded = np.round(quantiles, places)
        close = np.abs(rounded - quantiles).max() < 1e-12 or places >= 4
        if close and len(set(rounded)) == len(quantiles):
            break
    return [f"{tau:.{places}f}" for tau in quantiles]


def at_point(cell: str) -> tuple[str, str] | None:
    """A number cut where its decimal point is or would be; None for other text."""
    if cell.strip("()[]") in (NOT_AVAILABLE, "inf", "-inf"):
        cut = len(cell.rstrip(")]")) - 2
        return cell[:cut], cell[cut:]
    match = _NUMBER.fullmatch(cell)
    return (match[1], match[2]) if match else None
