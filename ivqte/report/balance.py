"""The numbers of a balance table, as frames: the groups' means, and the tests of their differences."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.diagnostics.balance_tests import Grouped, differences, equal_means
from ivqte.diagnostics.groups import Variable
from ivqte.numerics.arrays import Bools, Floats
from ivqte.numerics.effects import Effects
from ivqte.report.summary_statistics import DIFFERENCE, EVERY, JOINT, MISSING
from ivqte.variance.units import Units

_KEYS = ["variable", "by", "group"]
_MEANS = [*_KEYS, "count", "mean", "std_dev"]
TESTS = [*_KEYS, "difference", "std_error", "standardised", "statistic", "p_value"]


@dataclass(frozen=True)
class Rows:
    splits: Mapping[str, Mapping[str, Bools]]  # by grouping variable, each group's rows
    weights: Floats
    units: Units
    strata: Effects | None

    def compared(self) -> Iterator[tuple[str, Grouped]]:
        for by, split in self.splits.items():
            if len(split) > 1:
                groups = np.argmax(list(split.values()), axis=0)
                yield by, Grouped(groups, len(split), self.weights, self.units, self.strata)


def measured(
    columns: Mapping[str, Floats], rows: Rows, *, are_shares: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means and the tests. The shares of rows that are missing have no count or spread of their own."""
    means, tests = list[tuple[Any, ...]](), list[tuple[Any, ...]]()
    for name, values in columns.items():
        variable = Variable(values, rows.weights, rows.units)
        means.append((name, "", "All", *variable.moments(~np.isnan(values))))
        for by, split in rows.splits.items():
            groups = list(split)[
                :: -1 if len(split) == 2 else 1
            ]  # treated first, as the papers have it
            means += [(name, by, group, *variable.moments(split[group])) for group in groups]
        for by, grouped in rows.compared():
            found = differences(values, grouped)
            own = list(zip(list(rows.splits[by])[1:], *found.values(), strict=True))
            every = (
                equal_means(values[:, None], grouped) if own[1:] else (own[0][-2] ** 2, own[0][-1])
            )
            tests += [
                *((name, by, *each) for each in own),
                (name, by, EVERY, *[np.nan] * 3, *every),
            ]
    frame = pd.DataFrame(means, columns=_MEANS)
    return frame.assign(count=0, std_dev=np.nan) if are_shares else frame, pd.DataFrame(
        tests, columns=TESTS
    )


def with_joint_tests(
    tests: pd.DataFrame, columns: Mapping[str, Sequence[Floats]], rows: Rows
) -> pd.DataFrame:
    """For each grouping variable, that of its `columns`, if there are several."""
    joint = [
        (JOINT, by, EVERY, *[np.nan] * 3, *equal_means(np.array(columns[by]).T, grouped))
        for by, grouped in rows.compared()
        if columns[by][1:]
    ]
    return pd.concat([tests, pd.DataFrame(joint, columns=TESTS)]) if joint else tests


def tidy(means: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """The means of the variables. Two groups are followed by a row for their difference."""
    rows: list[dict[str, Any]] = []
    shown = means[~(means.variable.str.startswith(MISSING) & (means["count"] == 0))]
    for (panel, name, by), own in shown.groupby(["panel", "variable", "by"], sort=False):
        rows += own.to_dict("records")
        if len(own) == 2:
            test = tests[(tests.panel == panel) & (tests.variable == name) & (tests.by == by)].iloc[
                0
            ]
            numbers = {"count": own["count"].sum(), "mean": test.difference, "std_dev": np.nan}
            rows.append(rows[-1] | numbers | {"group": DIFFERENCE, "statistic": test.statistic})
    return pd.DataFrame(rows, columns=["panel", *_MEANS, "statistic"])
