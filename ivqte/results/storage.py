"""The stored form of a result: a format number and plain data.

A pickle names `restore` and nothing else of this package, so classes are free to move. Changing
a stored class's fields needs a new FORMAT and an entry in MIGRATIONS, unless the change only adds
an optional field whose default is what older files meant.
"""

import dataclasses
import importlib
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ivqte.errors import IvqteError

FORMAT = 1

# Each entry turns the data of one format into that of the next.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {}

_MODULES = {
    "design.data": "Design Interactions Population",
    "design.encoder": "Encoder",
    "design.factors": "State",
    "design.roles": "Roles",
    "design.syntax": "Factor",
    "design.terms": "Matrix",
    "first_step.compliers": "Reweighted",
    "first_step.imputation": "Observed Fixed Smoothed Augmented TakeUp Imputed",
    "first_step.kernel_score": "KernelScore",
    "first_step.learner": "LearntScore",
    "numerics.kernel.shapes": "Points Shape",
    "numerics.kernel.smoother": "Merged Smoother",
    "first_step.score": "Score IndexScore Equation",
    "first_step.models": "Kernel Logit Series",
    "estimators.counterfactual": "Carrier",
    "inference.potential": "PotentialOutcomes",
    "inference.response": "Response",
    "results.record": "Record Inference",
    "results.result": "Result",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
# Written only when set, and absent from old files.
_OPTIONAL = {"unshrink", "corrected", "student", "recalibrated"}
_TAG = "@class"


class _StoredNames(Mapping[str, Any]):
    """The caller's functions and values that a formula uses, unpacked only when it needs them.

    They may depend on a module or a Python version that is gone, and the rest of the result must
    open all the same.
    """

    def __init__(self, packed: dict[str, bytes], python: str) -> None:
        self.packed, self.python = packed, python

    def __iter__(self) -> Iterator[str]:
        return iter(self.packed)

    def __len__(self) -> int:
        return len(self.packed)

    def __getitem__(self, name: str) -> Any:
        packed = self.packed[name]
        try:
            if b"cloudpickle" in packed and b"code" in packed.lower() and self.python != _python():
                raise ValueError(f"it was compiled by Python {self.python}")
            return pickle.loads(packed)
        except Exception as error:
            raise IvqteError(
                f"The formula's {name!r} could not be restored ({error}). The estimates are "
                "intact; to predict, fit again where it is defined."
            ) from error


def _python() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


def _pack_names(names: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(names, _StoredNames):
        return {"packed": names.packed, "python": names.python}
    import cloudpickle

    try:
        packed = {name: cloudpickle.dumps(value) for name, value in names.items()}
    except Exception as error:
        raise IvqteError(
            f"One of the formula's names ({', '.join(names)}) cannot be pickled: {error}. Compute "
            "the term as a column of the data, and fit again."
        ) from error
    return {"packed": packed, "python": _python()}


def flatten(value: Any) -> Any:
    """Turn this package's objects into dictionaries, all the way down."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("ivqte."):
        name = type(value).__name__
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        for added in _OPTIONAL & fields.keys():
            if fields[added] is None or fields[added] is False:
                del fields[added]
        if name == "State":
            fields["names"] = _pack_names(fields["names"])
        if name not in _HOMES:
            raise TypeError(f"{name} is not registered in {__name__}")
        return {_TAG: name, **flatten(fields)}
    if type(value) is dict:
        return {key: flatten(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(flatten(item) for item in value)
    return value


def _rebuild(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_rebuild(item) for item in value)
    if type(value) is not dict:
        return value
    fields = {key: _rebuild(item) for key, item in value.items()}
    if (name := fields.pop(_TAG, None)) is None:
        return fields
    if name == "State":
        fields["names"] = _StoredNames(**fields["names"])
    return getattr(importlib.import_module(f"ivqte.{_HOMES[name]}"), name)(**fields)


def restore(version: int, data: Any) -> Any:
    """Open a stored result. Every pickle ever written calls this function by this name."""
    if version > FORMAT:
        raise IvqteError(
            f"This result was stored in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade ivqte."
        )
    for step in range(version, FORMAT):
        data = MIGRATIONS[step](data)
    return _rebuild(data)
