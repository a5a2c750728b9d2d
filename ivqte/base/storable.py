"""The stored form of every small object that a user can pickle. docs/storage.md describes it.

Pickle would record an object's class by its module, so moving a file would break every pickle of it.
A `Storable` pickles as a call of `ivqte.results.storage.restore_object` instead, with the format's
number, the name of its kind, and a dictionary of its fields.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar, SupportsIndex, TypeVar

import pandas as pd

from ivqte.errors import IvqteError

FORMAT = 3
KINDS: dict[str, type["Storable"]] = {}  # each class, by the name that it is stored under

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Storable:
    """A dataclass that is stored under the name `stored_as`, which must never change.

    The keys are the fields' names without a leading underscore. A field that an older pickle lacks
    takes its default. To rename or reshape one, translate the old key in `_from_stored`.

    With `has_frames`, pandas objects are stored as plain data, because one version of pandas may not
    open another's pickles. A subclass that names no kind, such as a user's, pickles as usual.
    """

    _kind: ClassVar[str | None]
    _has_frames: ClassVar[bool]

    def __init_subclass__(cls, stored_as: str | None = None, *, has_frames: bool = False) -> None:
        super().__init_subclass__()
        cls._kind, cls._has_frames = stored_as, has_frames
        if stored_as:
            KINDS[stored_as] = cls

    def _stored(self: Any) -> dict[str, Any]:
        stored = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return {key: _write_frame(v) for key, v in stored.items()} if self._has_frames else stored

    @classmethod
    def _from_stored(cls: Any, stored: dict[str, Any]) -> Any:
        """The constructor is passed over, so that a stricter check cannot refuse an old object."""
        restored = object.__new__(cls)
        for field in fields(cls):
            if (key := field.name.lstrip("_")) in stored:
                value = stored[key]
                vars(restored)[field.name] = _read_frame(value) if cls._has_frames else value
        return restored

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if self._kind is None:
            return super().__reduce_ex__(protocol)
        return restore_object, (FORMAT, self._kind, self._stored())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first two releases pickled an object's attributes, which are read as a stored form."""
        if self._kind is not None:
            state = vars(self._from_stored({name.lstrip("_"): v for name, v in state.items()}))
        vars(self).update(state)


def _write_frame(value: Any) -> Any:
    """For the package's own frames, whose labels are strings and whose cells are numbers or strings."""
    if isinstance(value, pd.Series):
        return _write_frame(value.to_frame()) | {"series": True}
    if not isinstance(value, pd.DataFrame):
        return value
    columns = {
        name: column.to_numpy() if column.dtype.kind in "fib" else column.tolist()
        for name, column in value.items()
    }
    index = None if isinstance(value.index, pd.RangeIndex) else value.index.tolist()
    return {"index": index, "index_name": value.index.name, "columns": columns, "series": False}


def _read_frame(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    frame = pd.DataFrame(value["columns"], value["index"]).rename_axis(value.get("index_name"))
    return frame.iloc[:, 0] if value["series"] else frame


def called_by_pickles(function: _Function) -> _Function:
    """Have pickles name the function in `ivqte.results.storage`, which must import it."""
    function.__module__ = "ivqte.results.storage"
    return function


def require_known_format(version: int) -> None:
    if version > FORMAT:
        raise IvqteError(
            f"This was stored in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade ivqte."
        )


@called_by_pickles
def restore_object(version: int, kind: str, stored: dict[str, Any]) -> Any:
    """Open a stored table, test, finding, first step or set of diagnostics."""
    require_known_format(version)
    return KINDS[kind]._from_stored(stored)
