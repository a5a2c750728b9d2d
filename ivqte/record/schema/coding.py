"""What it takes to code new rows as the fit's were."""

import pickle
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.formula import constants
from ivqte.formula.encoder import Encoder
from ivqte.formula.factors import State
from ivqte.formula.roles import Roles
from ivqte.record.schema.keys import Stored, get, put

_LABELS = ("treatment_labels", "instrument_labels")
_FLAGS = "binary_treatment sample_dependent"


def write_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if type(label) in (str, int, float, bool, type(None)):
        return label
    if isinstance(label, pd.Interval):
        return {"interval": (write_label(label.left), write_label(label.right), label.closed)}
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    return {"pickle": pickle.dumps(label)}


def read_label(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    if "interval" in label:
        return pd.Interval(*map(read_label, label["interval"]))
    return pd.Timestamp(label["time"]) if "time" in label else pickle.loads(label["pickle"])


def write(encoder: Encoder, predicts: bool) -> Stored:
    """A fit that never `predicts` needs only its factors' levels, and none of the caller's objects."""
    state = encoder.state if predicts else State(levels=encoder.state.levels)
    return {
        **put(encoder, _FLAGS),
        **{key: [(write_label(k), v) for k, v in getattr(encoder, key).items()] for key in _LABELS},
        "lead": encoder.lead,
        "columns": sorted(encoder.column_names),
        "levels": {text: list(map(write_label, labels)) for text, labels in state.levels.items()},
        "codes": {name: list(codes.items()) for name, codes in state.codes.items()},
        "in_words": state.in_words,
        "lags": state.lags,
        "constants": constants.listed(state),
        **_pack(state.names),
    }


def read(stored: Stored, roles: Roles) -> Encoder:
    names = _Packed(stored["objects"], stored["python"])
    levels = {text: list(map(read_label, labels)) for text, labels in stored["levels"].items()}
    codes = {name: dict(pairs) for name, pairs in stored["codes"].items()}
    learnt = constants.nested(stored["constants"], names)
    state = State(names, learnt, levels, codes, **get(stored, "in_words lags"))
    labels: Stored = {key: {read_label(k): v for k, v in stored[key]} for key in _LABELS}
    keywords: Stored = get(stored, _FLAGS) | labels | {"lead": stored.get("lead")}
    return Encoder(roles, state, frozenset(stored["columns"]), **keywords)


class _Packed(Mapping[str, Any]):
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


def _pack(names: Mapping[str, Any]) -> Stored:
    if isinstance(names, _Packed):
        return {"objects": names.packed, "python": names.python}
    import cloudpickle

    try:
        packed = {name: cloudpickle.dumps(value) for name, value in names.items()}
    except Exception as error:
        raise IvqteError(
            f"One of the formula's names ({', '.join(names)}) cannot be pickled: {error}. Compute "
            "the term as a column of the data, and fit again."
        ) from error
    return {"objects": packed, "python": _python()}
