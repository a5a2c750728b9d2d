"""Copy named values into and out of the stored form, and so fix its keys whatever a class gains."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

Stored: TypeAlias = dict[str, Any]


def put(value: Any, keys: str) -> Stored:
    return {key: getattr(value, key) for key in keys.split()}


def get(stored: Mapping[str, Any], keys: str) -> Stored:
    return {key: stored[key] for key in keys.split()}


def maybe(function: Callable[..., Any], value: Any, *more: Any) -> Any:
    return None if value is None else function(value, *more)
