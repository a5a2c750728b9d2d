"""The second release pickled `fit.distributions` as its own objects. This writes them in format 2.

They come as dictionaries of their attributes, from `released_objects`. Only what distributions
use is kept.
"""

import numpy as np

from ivqte.record.schema import format_1
from ivqte.record.schema.keys import Stored, get, maybe

_ESTIMATES = "method title subject population terms quantiles values degrees band_degrees link"
_SAMPLE = "size clusters weighted estimated_score instruments interactions titles cluster_names"
_UNITS = "ways repeats scales degrees floored"


def stored(record: Stored) -> Stored:
    return {
        **get(record, _ESTIMATES),
        **get(record["inference"], "vcov draws level seed"),
        **get(record["sample"], _SAMPLE),
        "covariance": record["cov"][np.tri(len(record["cov"]), dtype=bool)],
        "ties": maybe(get, record["ties"], "positions levels ends p_values"),
        "findings": [get(each, "kind statement remedy warns") for each in record["findings"]],
        "formula": format_1.formula(record["sample"]["roles"]),
        "coding": None,
        "first_stage": None,
        "rows": _rows(record["rows"]),
    }


def _rows(rows: Stored) -> Stored:
    design, outcomes = rows["design"], rows["outcomes"]
    interactions = design["interactions"]
    return {
        **get(design, "outcome treatment rounding nested"),
        **_columns(design),
        "instruments": maybe(_matrix, design["instruments"]),
        "interactions": _matrix(interactions["observed"]) | get(interactions, "untreated treated"),
        "target": maybe(lambda p: _columns(p) | {"originals": p["rows"]}, design["counterfactual"]),
        "score": maybe(_score, outcomes["total"]["score"]),
        "sum": format_1.weighted_sum(outcomes["total"]) | _signs(outcomes["total"]),
        "distributions": get(outcomes, "weights running_max counted")
        | {"units": get(outcomes["units"], _UNITS)},
        "influence": None,
        "status_quo": None,
    }


def _signs(total: Stored) -> Stored:
    return {"signs": total["signs"]} if "signs" in total else {}


def _matrix(matrix: Stored) -> Stored:
    effects = maybe(get, matrix["effects"], "ids counts names levels term_of")
    return get(matrix, "values names term_of") | {"effects": effects}


def _columns(owner: Stored) -> Stored:
    return {
        "weights": owner["weights"],
        "units": get(owner["units"], _UNITS),
        "covariates": _matrix(owner["covariates"]),
        "extras": {},
    }


def _score(score: Stored) -> Stored:
    new = format_1.score(score | {"equation": None})
    if isinstance(basis := new.get("basis"), dict):  # a long one was kept as a map of its columns
        mapping = basis["_mapping"]
        rotated = (basis["_columns"] - mapping["centre"]) @ mapping["rotation"]
        new["basis"] = np.column_stack([np.ones(len(rotated)), rotated])
    if within := score.get("within"):
        new |= {"effects": get(within["effects"], "ids counts"), "weights": within["weights"]}
    return new
