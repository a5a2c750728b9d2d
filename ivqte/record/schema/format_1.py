"""From format 1 to format 2. Both are plain data, so no change to a class can reach this file.

Format 1 held a dictionary for each object of the first release, with its class under "@class".
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ivqte.record.schema.keys import Stored, get, maybe

# A warning was one string, and these words began its remedy.
_REMEDY = re.compile(
    r"(?<=\.) (?=(?:Use|Set|See|Give|Merge|Compare|Simplify|Widen|Add|Pass|Remove|Check|Keep|Look"
    r"|Drop|Fit|With one instrument,|For a valid band,) )|(?<=:) (?=see )"
)
_CONSTANTS = {
    "center": "mean",
    "scale": "sd",
    "alpha": "shift",
    "norms2": "square",
    "lower_bound": "lowest",
    "upper_bound": "highest",
}
_TRANSFORMS = {"center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
_MATRIX = "values names term_of"


def migrate(result: Stored) -> Stored:
    return _record(result["_record"])


def _record(old: Stored) -> Stored:
    design, fitted, response = old["design"], old["score"], old["response"]
    findings = [_finding(text, False) for text in old["notes"]]
    return {
        **get(old, "method title subject terms quantiles values"),
        "population": "treated" if "treated" in old["subject"] else "all",
        **get(old["inference"], "vcov draws level seed"),
        "degrees": np.full(old["values"].shape, np.inf),
        "band_degrees": old["degrees"],
        "ties": None,
        "link": response and response["link"],
        "size": len(design["outcome"]),
        "clusters": tuple(int(way.max()) + 1 for way in _units(design)["ways"]),
        "titles": {},
        "cluster_names": (),
        "weighted": design["weighted"],
        "estimated_score": fitted is not None and fitted["description"] != "known",
        "instruments": design["instruments"]["names"] if design["instruments"] else (),
        "interactions": design["interactions"]["observed"]["names"],
        "covariance": old["cov"][np.tri(len(old["cov"]), dtype=bool)],
        "findings": findings + [_finding(text, True) for text in old["doubts"]],
        "formula": formula(design["roles"]),
        "coding": _coding(design["encoder"]),
        "first_stage": maybe(_record, old["first_stage"]),
        "rows": _rows(old),
    }


def _finding(text: str, warns: bool) -> Stored:
    statement, remedy = [*_REMEDY.split(text, 1), ""][:2] if warns else (text, "")
    return {"kind": "unclassified", "statement": statement, "remedy": remedy, "warns": warns}


def formula(roles: Stored) -> Stored:
    def spelled(factor: Stored) -> str:
        return f"`{factor['text']}`" if factor["is_name"] else f"{{{factor['text']}}}"

    sides = ("instruments", "covariates", "interactions")
    return {
        "text": roles["formula"],
        **{key: spelled(roles[key]) for key in ("outcome", "treatment")},
        **{key: [list(map(spelled, term)) for term in roles[key]] for key in sides},
    }


def _coding(encoder: Stored) -> Stored:
    state = encoder["state"]
    objects = state["names"]["packed"]
    return {
        **get(encoder, "binary_treatment sample_dependent"),
        **{key: list(encoder[key].items()) for key in ("treatment_labels", "instrument_labels")},
        "columns": sorted(encoder["column_names"]),
        "levels": state["levels"],
        "constants": [
            (factor, call, *entry)
            for factor, calls in state["transforms"].items()
            for call, own in calls.items()
            for entry in _leaves(own, call.split("(")[0] in _TRANSFORMS - objects.keys())
        ],
        "codes": {},
        "in_words": (),
        "objects": objects,
        "python": state["names"]["python"],
    }


def _leaves(value: Any, renamed: bool) -> Iterator[tuple[Any, ...]]:
    if not (isinstance(value, dict) and value):
        yield (value,)
        return
    for key, item in value.items():
        for rest in _leaves(item, renamed):
            yield (_CONSTANTS.get(key, key) if renamed else key, *rest)


def _rows(old: Stored) -> Stored:
    design, outcomes, response = old["design"], old["outcomes"], old["response"]
    interactions = design["interactions"]
    total = outcomes["total"] if outcomes else response and response["compliers"]
    return {
        **get(design, "outcome treatment"),
        **_columns(design),
        "rounding": None,
        "instruments": maybe(get, design["instruments"], _MATRIX),
        "interactions": get(interactions["observed"], _MATRIX)
        | get(interactions, "untreated treated"),
        "target": maybe(lambda p: _columns(p) | {"originals": p["rows"]}, design["counterfactual"]),
        "score": maybe(score, old["score"]),
        "sum": maybe(weighted_sum, total),
        "distributions": outcomes
        and get(outcomes, "weights running_max") | {"units": _units(outcomes)},
        "influence": response and response["influence"],
        "status_quo": maybe(_status_quo, old["carrier"]),
    }


def _untagged(old: Stored) -> Stored:
    return {key: value for key, value in old.items() if key != "@class"}


def _units(old: Stored) -> Stored:
    ways = () if old["clusters"] is None else (old["clusters"],)
    return {"ways": ways, "repeats": None, "scales": (), "degrees": np.inf}


def _columns(old: Stored) -> Stored:
    return {
        "weights": old["weights"],
        "units": _units(old),
        "covariates": get(old["covariates"], _MATRIX),
        "extras": {text: get(matrix, _MATRIX) for text, matrix in old["extras"].items()},
    }


def score(old: Stored) -> Stored:
    new = get(old, "values description certain")
    if "basis" in old:
        new |= get(old, "basis slope residual bread")
        new |= {"unshrink": old.get("unshrink"), "equation": maybe(_untagged, old["equation"])}
    elif old["@class"] == "KernelScore":
        new |= {"kernel": _kernel(old["derivative"]), "residual": old["residual"]}
    return new


def weighted_sum(old: Stored) -> Stored:
    if old["@class"] == "Reweighted":
        return get(old, "weights sensitivity")
    new = get(old, "shares target_rows size weight_slope")
    new |= {"unshrink": old.get("unshrink"), "arms": list(map(_regression, old["regressions"]))}
    if take_up := old["take_up"]:
        new["take_up"] = _regression(take_up["regression"]) | get(take_up, "residual slope")
    return new


def _regression(old: Stored) -> Stored:
    if old["@class"] == "Augmented":
        return _regression(old["rest"]) | get(old, "features target_features solver")
    if old["@class"] == "Smoothed":
        kernels = [_kernel(old["to_targets"]), _kernel(old["to_sources"])]
        return {"kernels": kernels, "twice": old["twice"]}
    return _untagged(old)


def _kernel(old: Stored) -> Stored:
    sides = (old["sources"], old["targets"])
    points = [(side["points"]["values"], side["points"]["cells"], side["place"]) for side in sides]
    kept = get(old, "mass bandwidth coefficients stretch")
    return kept | _untagged(old["shape"]) | {"points": points}


def _status_quo(old: Stored) -> Stored:
    smoother = old["smoother"]
    flexible = isinstance(smoother, str)
    return {
        **get(old, "target support"),
        "corrected": old.get("corrected", False),
        "trim": None,
        "smoother": smoother if flexible else smoother["@class"].lower(),
        "keywords": {} if flexible else _untagged(smoother),
    }
