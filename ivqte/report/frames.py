"""A pandas frame of numbers as a table."""

import numpy as np
import pandas as pd

from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.table import Table


def frame_table(title: str, frame: pd.DataFrame, note: str = "") -> Table:
    def cell(value: float, whole: bool) -> str:
        places = min(4, numbers.decimals(np.array([value]))) if abs(value) >= 1 else 3
        return numbers.show(value, 0 if whole else places)

    whole = [dtype.kind == "i" for dtype in frame.dtypes]
    rows = (
        Row(str(label), tuple(map(cell, values, whole)))
        for label, values in zip(frame.index, frame.to_numpy(float), strict=True)
    )
    columns = (Column(str(name).replace("_", " ")) for name in frame.columns)
    return Table(Layout(title, "", tuple(columns), tuple(rows), (f"Note: {note}",) if note else ()))
