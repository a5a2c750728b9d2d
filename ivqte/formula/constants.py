"""What center(), poly(), bs() and their like learnt from the fitted rows, under the names that are stored.

This is the only place that knows how formulaic lays those constants out.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ivqte.formula.factors import BUILT_IN, State

_STORED_NAMES = {"center": "mean", "scale": "sd", "alpha": "shift", "norms2": "square"}
_STORED_NAMES |= {"lower_bound": "lowest", "upper_bound": "highest"}
_FORMULAIC_NAMES = {stored: name for name, stored in _STORED_NAMES.items()}


def listed(state: State) -> list[tuple[Any, ...]]:
    """One entry for each constant: its factor, the call that learnt it, its keys and its value."""

    def walk(value: Any, names: dict[str, str]) -> Iterator[tuple[Any, ...]]:
        if isinstance(value, dict) and value:
            for key, item in value.items():
                yield from ((names.get(key, key), *rest) for rest in walk(item, names))
        else:
            yield (value.item() if isinstance(value, np.generic) else value,)

    return [
        (factor, call, *entry)
        for factor, calls in state.transforms.items()
        for call, learnt in calls.items()
        for entry in walk(learnt, _STORED_NAMES if _is_built_in(call, state.names) else {})
    ]


def nested(entries: Sequence[tuple[Any, ...]], names: Collection[str]) -> dict[str, Any]:
    """The inverse of `listed`: the constants as formulaic keeps them."""
    transforms: dict[str, Any] = {}
    for factor, call, *keys, value in entries:
        if _is_built_in(call, names):
            keys = [_FORMULAIC_NAMES.get(key, key) for key in keys]
        place, path = transforms, [factor, call, *keys]
        for key in path[:-1]:
            place = place.setdefault(key, {})
        place[path[-1]] = value
    return transforms


def _is_built_in(call: str, names: Collection[str]) -> bool:
    return (function := call.split("(")[0]) in BUILT_IN and function not in set(names)
