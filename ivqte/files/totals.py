"""Whether the last rows of a table, which start with a word such as "Total", are totals.

A level can be called "Average" too. So a row is a total only if it shows what no row of data could:
its word stands in a column of numbers, or its numbers are the sums or the means of those above.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivqte.files import values

_COARSE = 0.05  # of a column's range: a number that is rounded more could agree by accident
_ROUNDING = 1e-9  # of the sum of absolute values: what adding in floating point may lose


def confirmed(
    rows: Sequence[list[Any]], above: Mapping[int, Any], numeric: frozenset[int], mark: str
) -> int:
    """How many of the last `rows` are totals. `above` has the columns that were read without them,
    by their places; the `numeric` places hold only numbers; and `mark` is the decimal mark."""
    columns = {
        j: np.asarray(column, float)
        for j, column in above.items()
        if pd.api.types.is_numeric_dtype(column) and np.asarray(column).dtype.kind in "fiu"
    }
    for count, row in enumerate(rows):
        cells = {j: values.figure(row[j], mark) for j in columns if j < len(row)}
        cells = {j: cell for j, cell in cells.items() if not np.isnan(cell[0])}
        label = next(j for j, cell in enumerate(row) if cell != "")
        if label in numeric or not cells or _adds_up(cells, columns):
            return len(rows) - count
        columns |= {j: np.append(columns[j], number) for j, (number, _) in cells.items()}
    return 0


def _adds_up(cells: Mapping[int, tuple[float, float]], columns: Mapping[int, Any]) -> bool:
    """Whether the cells are their columns' sums or means. Each is a number and its last digit's size.

    One sum that could hardly agree by accident is enough, but every mean must agree. The rounding
    errors of n parts add up to about √n times that of one.
    """
    sums, means = [], []
    for j, (number, digit) in cells.items():
        present = columns[j][~np.isnan(columns[j])]
        # A constant column agrees with any row of data.
        if len(present) and np.ptp(present) > 0:
            slack = digit / 2 + _ROUNDING * np.abs(present).sum()
            # A total was often made before its parts were rounded.
            is_sum = abs(number - present.sum()) <= slack * np.sqrt(len(present))
            is_telling = digit < _COARSE * np.ptp(present)
            sums.append(is_sum and (is_telling or abs(number) > np.abs(present).max()))
            means.append((abs(number - present.mean()) <= 2 * slack, is_telling))
    return any(sums) or (all(agrees for agrees, _ in means) and any(tells for _, tells in means))
