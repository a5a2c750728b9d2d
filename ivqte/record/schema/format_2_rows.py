"""The rows of a result, from format 2 to format 3.

Format 2 told one kind of score or regression from another by its keys. Format 3 names each part.
"""

from typing import Any

import numpy as np

from ivqte.record.schema.keys import Stored, get, maybe


def migrate(old: Stored, link: str | None) -> Stored:
    score = maybe(_score, old["score"])
    total = maybe(_sum, old["sum"], old, score)
    untrimmed = old.get("untrimmed")
    return {
        "design": _design(old),
        "origin": old.get("origin"),
        "score": score,
        "outcomes": maybe(_outcomes, old["distributions"], old, total),
        "response": maybe(_response, link, old, total),
        "untrimmed": untrimmed and _part("Untrimmed", untrimmed, units=_units(untrimmed["units"])),
        "effect_influence": old.get("effect_influence"),
        "combinations": None,
        "counterfactual": maybe(_settings, old["status_quo"]),
    }


def _part(kind: str, kept: Stored, /, **changed: Any) -> Stored:
    return {"part": kind, **kept, **changed}


def _design(old: Stored) -> Stored:
    both, target = old["interactions"], old["target"]
    return {
        **get(old, "outcome treatment rounding"),
        **_columns(old),
        "instruments": maybe(_matrix, old["instruments"]),
        "interactions": _part(
            "Interactions", get(both, "untreated treated"), observed=_matrix(both)
        ),
        "nested": old.get("nested", 0),
        "corrected": _variance(old["units"]),
        "counterfactual": target
        and _part("Population", _columns(target), rows=target["originals"]),
    }


def _columns(old: Stored) -> Stored:
    return {
        "weights": old["weights"],
        "units": _units(old["units"]),
        "covariates": _matrix(old["covariates"]),
        "extras": {text: _matrix(matrix) for text, matrix in old["extras"].items()},
    }


def _matrix(old: Stored) -> Stored:
    effects = old.get("effects")
    effects = effects and _part("FixedEffects", effects)
    return _part("Matrix", get(old, "values names term_of"), effects=effects)


def _units(old: Stored) -> Stored:
    return _part("Units", get(old, "ways repeats"))


def _variance(old: Stored) -> Stored:
    correction = {"hc_factors": old["scales"], "floored": old.get("floored", False)}
    return _part("Variance", correction, units=_units(old), degrees=old["degrees"])


def _outcomes(old: Stored, rows: Stored, total: Stored) -> Stored:
    kept = get(rows, "outcome treatment rounding") | get(old, "weights running_max")
    variance, counted = _variance(old["units"]), old.get("counted", False)
    return _part("PotentialOutcomes", kept, total=total, variance=variance, stata_rule=counted)


def _response(link: str, rows: Stored, total: Stored | None) -> Stored:
    kept = {key: rows.get(key) for key in ("influence", "coefficients", "levels")}
    return _part("Response", kept, link=link, compliers=total, widths=rows.get("bandwidths"))


def _score(old: Stored) -> Stored:
    kept = get(old, "values description certain")
    if "kernel" in old:
        derivative = _kernel(old["kernel"])
        return _part("KernelScore", kept, derivative=derivative, residual=old["residual"])
    if "basis" not in old:
        return _part("Score" if old["description"] == "known" else "EstimatedScore", kept)
    absorbed = (old["link"], _matrix(old["terms"])) if "link" in old else None
    effects = old.get("effects") and _part("Effects", old["effects"])
    return _part(
        "IndexScore",
        kept | get(old, "basis slope residual bread"),
        equation=old["equation"] and _part("Equation", old["equation"], fixed_effects=absorbed),
        hc_factor=old["unshrink"],
        within=effects and _part("Within", get(old, "weights"), effects=effects),
    )


def _sum(old: Stored, rows: Stored, score: Stored | None) -> Stored:
    if "arms" not in old:
        return _part("Reweighted", old, sampling=rows["weights"], score=score)
    treatment, instruments, take_up = rows["treatment"], rows["instruments"], old.get("take_up")
    assignment = treatment if instruments is None else instruments["values"][:, 0]
    return _part(
        "Imputed",
        get(old, "shares target_rows size weight_slope"),
        sign=2 * treatment - 1,
        arms=(np.flatnonzero(assignment == 0), np.flatnonzero(assignment == 1)),
        regressions=tuple(map(_regression, old["arms"])),
        hc_factor=old["unshrink"],
        score=None if old["weight_slope"] is None else score,
        take_up=take_up
        and _part("TakeUp", get(take_up, "residual slope"), regression=_regression(take_up)),
    )


def _regression(old: Stored) -> Stored:
    if "kernels" in old:
        to_targets, to_sources = map(_kernel, old["kernels"])
        base = _part("Smoothed", get(old, "twice"), to_targets=to_targets, to_sources=to_sources)
    elif "given" in old:
        base = _part("Fixed", get(old, "given targets"))
    else:
        base = _part("Observed", get(old, "count targets"))
    if "solver" not in old:
        return base
    return _part("Augmented", get(old, "features target_features solver"), rest=base)


def _kernel(old: Stored) -> Stored:
    sources, targets = (
        _part("Merged", {"place": place}, points=_part("Points", {"values": values}, cells=cells))
        for values, cells, place in old["points"]
    )
    shape = _part("Shape", get(old, "name order mismatch edges"))
    kept = get(old, "mass bandwidth coefficients stretch")
    return _part("Smoother", kept, sources=sources, targets=targets, shape=shape)


def _settings(old: Stored) -> Stored:
    kind = "Splines" if old["smoother"] == "flexible" else old["smoother"].capitalize()
    kept = get(old, "target support corrected trim")
    return _part("CounterfactualOutcomes", kept, smoother=_part(kind, old["keywords"]))
