"""The stored rows of a fit, and its first steps as they were fitted. Nothing is refitted."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.core.response import Response
from ivqte.design.data import Design, Interactions, Population
from ivqte.design.origin import Origin
from ivqte.first_step import models
from ivqte.first_step.regressions.counterfactual_outcomes import CounterfactualOutcomes
from ivqte.first_step.regressions.imputation import (
    ArmRegression,
    Augmented,
    Fixed,
    Imputed,
    Observed,
    Smoothed,
    TakeUp,
)
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.first_step.scores.kernel_score import KernelScore
from ivqte.first_step.scores.score import Equation, IndexScore, Score
from ivqte.formula.encoder import Encoder
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.terms import Matrix
from ivqte.numerics.effects import Effects, Within
from ivqte.numerics.kernel.shapes import Points, Shape
from ivqte.numerics.kernel.smoother import Merged, Smoother
from ivqte.record.record import Coefficients, Rows, Sample, Untrimmed
from ivqte.record.schema.coding import read_label, write_label
from ivqte.record.schema.keys import Stored, get, maybe, put
from ivqte.variance.estimation import Estimation
from ivqte.variance.linearisation import of_loadings
from ivqte.variance.rules import RULES
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import Gates
from ivqte.variance.units import Units

_MATRIX = "values names term_of"
_HELD = "ids counts names levels term_of"
_SCORE = "values description certain"
_INDEX = "basis slope residual bread"
_EQUATION = "names to_columns point log_likelihood"
_IMPUTED = "shares target_rows size weight_slope"
_LINEAR = "features target_features solver"
_KERNEL = "mass bandwidth coefficients stretch"
_SHAPE = "name order mismatch edges"
_CARRIER = "target support corrected trim"
_SMOOTHERS = {
    "kernel": models.Kernel,
    "series": models.Series,
    "logit": models.Logit,
    "flexible": models.Splines,
}


def write(rows: Rows) -> Stored:
    design, outcomes, response = rows.design, rows.outcomes, rows.response
    return {
        **put(design, "outcome treatment rounding nested"),
        **_write_columns(design),
        "aliased": maybe(put, design.aliased, _MATRIX),
        "instruments": maybe(put, design.instruments, _MATRIX),
        "interactions": put(design.interactions.observed, _MATRIX)
        | put(design.interactions, "untreated treated"),
        "target": maybe(lambda p: _write_columns(p) | {"originals": p.rows}, design.counterfactual),
        "score": maybe(_write_score, rows.score),
        "sum": maybe(_write_sum, outcomes.total if outcomes else response and response.compliers),
        "distributions": outcomes
        and put(outcomes, "weights running_max counted")
        | {"units": _write_variance(outcomes.variance)},
        "influence": response and response.influence,
        "coefficients": response and response.coefficients,
        "levels": response and response.levels,
        "effect_influence": rows.influence and rows.influence(),
        "combinations": maybe(_write_coefficients, rows.coefficients),
        "origin": maybe(_write_origin, design.origin),
        "untrimmed": rows.untrimmed
        and put(rows.untrimmed, "outcome treatment weights rounding kept")
        | {"units": _write_variance(Variance(rows.untrimmed.units))},
        "bandwidths": response and response.widths,
        "status_quo": maybe(_write_carrier, rows.carrier),
    }


def read(stored: Stored, sample: Sample, encoder: Encoder, link: str | None) -> Rows:
    own = stored["interactions"]
    design = Design(
        sample.roles,
        encoder,
        **get(stored, "outcome treatment rounding"),
        **_read_columns(stored),
        instruments=maybe(_matrix, stored["instruments"]),
        interactions=Interactions(_matrix(own), own["untreated"], own["treated"]),
        aliased=maybe(_matrix, stored["aliased"]),
        corrected=_read_variance(stored["units"]),
        weighted=sample.weighted,
        origin=maybe(_read_origin, stored.get("origin")),
        nested=stored.get("nested", 0),
        counterfactual=maybe(
            lambda p: Population(**_read_columns(p), rows=p["originals"]), stored["target"]
        ),
    )
    score = maybe(_read_score, stored["score"])
    total, outcomes = maybe(_read_sum, stored["sum"], design, score), None
    if own := stored["distributions"]:
        own = own | {"variance": _read_variance(own["units"]), "rounding": design.rounding}
        del own["units"]
        outcomes = PotentialOutcomes(design.outcome, design.treatment, total=total, **own)
    response = maybe(
        Response,
        link,
        total,
        *map(stored.get, ("influence", "coefficients", "levels", "bandwidths")),
    )
    influence = None if stored.get("effect_influence") is None else stored["effect_influence"].copy
    carrier, whole = maybe(_read_carrier, stored["status_quo"]), stored.get("untrimmed")
    untrimmed = whole and Untrimmed(**whole | {"units": _read_variance(whole["units"]).units})
    coefficients = maybe(_read_coefficients, stored["combinations"], design)
    return Rows(design, score, outcomes, response, carrier, influence, untrimmed, coefficients)


def _write_variance(variance: Variance) -> Stored:
    stored = put(variance.units, "ways repeats") | put(variance, "degrees floored")
    return stored | {"scales": variance.hc_factors}


def _read_variance(stored: Stored) -> Variance:
    units = Units(**get(stored, "ways repeats"))
    return Variance(units, 0, stored["scales"], stored["degrees"], stored.get("floored", False))


def _write_coefficients(fit: Coefficients) -> Stored:
    estimation, gates = fit.estimation, fit.estimation.gates
    return {
        **put(fit, "terms tied_degrees resampled"),
        **put(gates, "always lone_arm"),
        **put(gates.usual, "fitted_terms floored"),
        "vcov": gates.rule.name,
        "influence": estimation.influence(),
        "loadings": estimation.model.loadings,
        "tied_draws": list(fit.tied_draws.items()),
    }


def _read_coefficients(stored: Stored, design: Design) -> Coefficients:
    usual = Variance(design.units, **get(stored, "fitted_terms floored"))
    gates = Gates(RULES[stored["vcov"]], usual, **get(stored, "always lone_arm"))
    model = of_loadings(stored["loadings"], design.weights, design.within)
    estimation = Estimation(
        lambda: stored["influence"], model, gates, len(stored["terms"]), design.units
    )
    own = get(stored, "terms tied_degrees resampled")
    return Coefficients(**own, estimation=estimation, tied_draws=dict(stored["tied_draws"]))


def _write_origin(whole: Origin) -> Stored:
    labels = (origin := whole.pared()).labels
    parts = (labels.get_level_values(j) for j in range(labels.nlevels))
    return {
        "index": [
            np.array(p)
            if isinstance(p.dtype, np.dtype) and p.dtype.kind in "fib"
            else list(map(write_label, p))
            for p in parts
        ],
        "names": list(map(write_label, labels.names))
        if any(n is not None for n in labels.names)
        else None,
        "places": origin.places,
        "people": origin.ids,
        "clusters": list(origin.clusters.items()),
    }


def _read_origin(stored: Stored) -> Origin:
    parts = [p if isinstance(p, np.ndarray) else list(map(read_label, p)) for p in stored["index"]]
    labels = (
        pd.MultiIndex.from_arrays(parts) if parts[1:] else pd.Index(parts[0], tupleize_cols=False)
    )
    labels = labels.set_names(list(map(read_label, stored["names"]))) if stored["names"] else labels
    return Origin(labels, stored["places"], dict(stored["clusters"]), stored.get("people"))


def _matrix(stored: Stored) -> Matrix:
    held = stored.get("effects")
    return Matrix(**get(stored, _MATRIX), effects=held and FixedEffects(**held))


def _write_matrix(matrix: Matrix) -> Stored:
    return put(matrix, _MATRIX) | {"effects": maybe(put, matrix.effects, _HELD)}


def _write_columns(owner: Design | Population) -> Stored:
    extras = {text: _write_matrix(matrix) for text, matrix in owner.extras.items()}
    return {
        "weights": owner.weights,
        "units": _write_variance(
            owner.variance if isinstance(owner, Design) else Variance(owner.units)
        ),
        "covariates": _write_matrix(owner.covariates),
        "extras": extras,
    }


def _read_columns(stored: Stored) -> Stored:
    extras = {text: _matrix(matrix) for text, matrix in stored["extras"].items()}
    return {
        "weights": stored["weights"],
        "units": _read_variance(stored["units"]).units,
        "covariates": _matrix(stored["covariates"]),
        "extras": extras,
    }


def _write_score(score: Score) -> Stored:
    stored = put(score, _SCORE)
    if isinstance(score, IndexScore):
        stored |= put(score, _INDEX) | {
            "unshrink": score.hc_factor,
            "equation": maybe(put, score.equation, _EQUATION),
        }
        if not isinstance(score.basis, np.ndarray):
            stored["basis"] = score.basis[:]
        if within := score.within:
            stored |= {"effects": put(within.effects, "ids counts"), "weights": within.weights}
        if held := score.equation and score.equation.held:
            stored |= {"link": held[0], "terms": _write_matrix(held[1])}
    elif isinstance(score, KernelScore):
        stored |= {"kernel": _write_kernel(score.derivative), "residual": score.residual}
    return stored


def _read_score(stored: Stored) -> Score:
    own = get(stored, _SCORE)
    if "basis" in stored:
        held = (stored["link"], _matrix(stored["terms"])) if "link" in stored else None
        equation = stored["equation"] and Equation(**stored["equation"], held=held)
        within = (
            Within(Effects(**stored["effects"]), stored["weights"]) if "effects" in stored else None
        )
        return IndexScore(
            **own,
            **get(stored, _INDEX),
            equation=equation,
            hc_factor=stored["unshrink"],
            within=within,
        )
    if "kernel" in stored:
        return KernelScore(
            **own, derivative=_read_kernel(stored["kernel"]), residual=stored["residual"]
        )
    return Score(**own)


def _write_sum(total: WeightedSum) -> Stored:
    if not isinstance(total, Imputed):
        return put(total, "weights sensitivity signs")
    stored = put(total, _IMPUTED) | {
        "unshrink": total.hc_factor,
        "arms": [_write_regression(r) for r in total.regressions],
    }
    if take_up := total.take_up:
        stored["take_up"] = _write_regression(take_up.regression) | put(take_up, "residual slope")
    return stored


def _read_sum(stored: Stored, design: Design, score: Any) -> WeightedSum:
    if "arms" not in stored:
        return Reweighted(**stored, sampling=design.weights, score=score)
    take_up = stored.get("take_up")
    return Imputed(
        2 * design.treatment - 1,
        design.arms,
        (_read_regression(stored["arms"][0]), _read_regression(stored["arms"][1])),
        **get(stored, _IMPUTED),
        hc_factor=stored["unshrink"],
        score=None if stored["weight_slope"] is None else score,
        take_up=take_up and TakeUp(_read_regression(take_up), **get(take_up, "residual slope")),
    )


def _write_regression(regression: ArmRegression) -> Stored:
    if isinstance(regression, Augmented):
        return _write_regression(regression.rest) | put(regression, _LINEAR)
    if isinstance(regression, Smoothed):
        kernels = [_write_kernel(k) for k in (regression.to_targets, regression.to_sources)]
        return {"kernels": kernels, "twice": regression.twice}
    return put(regression, "given targets" if isinstance(regression, Fixed) else "count targets")


def _read_regression(stored: Stored) -> ArmRegression:
    base: ArmRegression
    if "kernels" in stored:
        to_targets, to_sources = map(_read_kernel, stored["kernels"])
        base = Smoothed(to_targets, to_sources, stored["twice"])
    elif "given" in stored:
        base = Fixed(stored["given"], stored["targets"])
    else:
        base = Observed(stored["count"], stored["targets"])
    return Augmented(base, **get(stored, _LINEAR)) if "solver" in stored else base


def _write_kernel(kernel: Smoother) -> Stored:
    sides = [(m.points.values, m.points.cells, m.place) for m in (kernel.sources, kernel.targets)]
    return put(kernel, _KERNEL) | put(kernel.shape, _SHAPE) | {"points": sides}


def _read_kernel(stored: Stored) -> Smoother:
    sources, targets = (Merged(Points(*side[:2]), side[2]) for side in stored["points"])
    return Smoother(sources, targets, shape=Shape(**get(stored, _SHAPE)), **get(stored, _KERNEL))


def _write_carrier(carrier: CounterfactualOutcomes) -> Stored:
    name = next(name for name, kind in _SMOOTHERS.items() if isinstance(carrier.smoother, kind))
    return put(carrier, _CARRIER) | {
        "smoother": name,
        "keywords": dataclasses.asdict(carrier.smoother),
    }


def _read_carrier(stored: Stored) -> CounterfactualOutcomes:
    return CounterfactualOutcomes(
        _SMOOTHERS[stored["smoother"]](**stored["keywords"]), **get(stored, _CARRIER)
    )
