"""How the parts of a result that hold its rows become plain data. docs/storage.md lists their keys.

A fitted score, a weighted sum or a matrix is stored as a dictionary of its fields, with its class's
name under "part". A new one therefore needs no code to be stored. Those names belong to the stored
format: the class can move to any file, but a new name for it or for a field needs a migration.
"""

from dataclasses import fields
from typing import Any

_CLASSES: dict[str, type] = {}


class Part:
    """A dataclass whose fields are arrays, numbers, strings, other parts, or collections of those."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _CLASSES.setdefault(cls.__name__, cls)  # a user's subclass cannot displace one of ours


def plain(value: Any) -> Any:
    """The same value, with each part in it turned into a dictionary."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if not isinstance(value, Part):
        return value
    part: Any = value
    stored = {field.name: plain(getattr(part, field.name)) for field in fields(part)}
    return {"part": type(part).__name__, **stored}


def restored(value: Any) -> Any:
    """The inverse of `plain`. A field that is not stored takes its default."""
    if isinstance(value, tuple):
        return tuple(map(restored, value))
    if not isinstance(value, dict):
        return value
    items = {key: restored(item) for key, item in value.items()}
    return _CLASSES[items.pop("part")](**items) if isinstance(value.get("part"), str) else items
