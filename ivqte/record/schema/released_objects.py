"""The first two releases pickled `fit.distributions` as their own objects. This reads its record."""

from typing import Any

from ivqte.record.record import Record
from ivqte.record.schema import estimates, format_2_objects


def read(released_record: Any) -> Record:
    old = _as_dictionaries(released_record)
    if "design" in old:  # the second release kept its design among the rows
        return estimates.read({"_record": old}, version=1)
    return estimates.read(format_2_objects.stored(old), version=2)


def _as_dictionaries(value: Any) -> Any:
    """Each of the package's objects as its attributes and its class's name, as format 1 stored it."""
    if type(value) in (tuple, list):
        return type(value)(map(_as_dictionaries, value))
    if type(value) is dict:
        return {key: _as_dictionaries(item) for key, item in value.items()}
    if type(value).__module__.partition(".")[0] != "ivqte":
        return value
    attributes = dict(vars(value))
    if type(value).__name__ == "State":  # distributions never call the user's own functions
        attributes["names"] = {"packed": {}, "python": ""}
    return {"@class": type(value).__name__, **_as_dictionaries(attributes)}
