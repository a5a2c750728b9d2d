"""Fit any scikit-learn classifier, however it is wrapped, with a seed and sampling weights."""

from typing import Any

import numpy as np

from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats, Ints

_WEIGHT = "sample_weight"
_MOST_COPIES = 100  # of a row on average, when whole weights are passed on as repeated rows


def predicted(
    estimator: Any, features: Floats, labels: Ints, weights: Floats, new: Floats, seed: int
) -> tuple[Ints, Floats]:
    """The classes that a copy of `estimator` learns, and their probabilities in the `new` rows."""
    from sklearn import config_context
    from sklearn.base import clone

    try:
        # Weights are passed by name, which routing would forbid. The setting is this thread's own.
        with config_context(enable_metadata_routing=False):
            _seed(fresh := clone(estimator), seed % 2**32)
            features, labels, keywords = _weighted(fresh, features, labels, weights)
            fitted = fresh.fit(features, labels, **keywords)
            return fitted.classes_, fitted.predict_proba(new)
    except (IvqteError, MemoryError):
        raise
    except Exception as error:
        raise IvqteError(
            f"The learner could not be fitted ({error}). Check its settings."
        ) from error


def _seed(part: Any, seed: int) -> None:
    """Seed every estimator and splitter inside, and those in a search's grid."""
    if isinstance(part, list | tuple | dict):
        inside = list(part.values() if isinstance(part, dict) else part)
    elif isinstance(part, type):
        inside = []
    else:
        parameters = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        if parameters.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        inside = list(parameters.values())
    for inner in inside:
        _seed(inner, seed)


def _weighted(
    estimator: Any, features: Floats, labels: Ints, weights: Floats
) -> tuple[Floats, Ints, dict[str, Floats]]:
    if weights.min() == weights.max():
        return features, labels, {}
    if (name := _weight_keyword(estimator)) is not None:
        return features, labels, {name: weights / weights.mean()}
    counts = weights / weights.min()
    if np.allclose(counts, counts.round()) and counts.mean() < _MOST_COPIES:
        rows = np.repeat(np.arange(len(labels)), counts.round().astype(int))
        return features[rows], labels[rows], {}
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    raise IvqteError(
        f"{type(last).__name__} takes no sample weights, so it would ignore weights=. Choose a "
        "classifier that does, and in an ensemble one that is not inside a pipeline."
    )


def _weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` by which weights reach the classifier."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "estimators"):  # a vote or a stack
        members = (member for _, member in estimator.estimators if not isinstance(member, str))
        return _WEIGHT if all(_weight_keyword(member) == _WEIGHT for member in members) else None
    if has_fit_parameter(estimator, _WEIGHT):
        return _WEIGHT
    return _weight_keyword(estimator.estimator) if hasattr(estimator, "refit") else None
