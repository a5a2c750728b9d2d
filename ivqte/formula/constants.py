"""What center(), poly(), bs() and their like learnt from the fitted rows, under names of our own.

This is the only place that knows how formulaic lays those constants out.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from ivqte.formula.factors import BUILT_IN, State

_OURS = {"center": "mean", "scale": "sd", "alpha": "shift", "norms2": "square"}
_OURS |= {"lower_bound": "lowest", "upper_bound": "highest"}
_THEIRS = {ours: theirs for theirs, ours in _OURS.items()}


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
        for call, own in calls.items()
        for entry in walk(own, _OURS if _is_built_in(call, state.names) else {})
    ]


def nested(entries: Sequence[tuple[Any, ...]], names: Collection[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for factor, call, *keys, value in entries:
        keys = [_THEIRS.get(key, key) for key in keys] if _is_built_in(call, names) else keys
        place, path = found, [factor, call, *keys]
        for key in path[:-1]:
            place = place.setdefault(key, {})
        place[path[-1]] = value
    return found


def _is_built_in(call: str, names: Collection[str]) -> bool:
    return (function := call.split("(")[0]) in BUILT_IN and function not in set(names)
