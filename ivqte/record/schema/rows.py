"""The stored rows of a fit, and its first steps as they were fitted. Nothing is refitted.

Most of this is `Part`s, which store themselves. The rest holds functions or pandas objects.
"""

import numpy as np
import pandas as pd

from ivqte.base.parts import plain, restored
from ivqte.design.data import Design
from ivqte.design.origin import Origin
from ivqte.first_step.regressions import arms_leverage
from ivqte.formula.encoder import Encoder
from ivqte.record.record import Coefficients, Rows, Sample
from ivqte.record.schema.coding import read_label, write_label
from ivqte.record.schema.keys import Stored, get, maybe, put
from ivqte.variance.estimation import Estimation
from ivqte.variance.linearisation import Linearisation, of_loadings
from ivqte.variance.rules import RULES
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import Gates

_VARIABLES = "outcome treatment instruments covariates interactions extras aliased rounding"
_SAMPLING = "weights units nested corrected counterfactual"
_FITTED = "score outcomes response untrimmed counterfactual"


def write(rows: Rows) -> Stored:
    return {
        "design": plain(put(rows.design, _VARIABLES) | put(rows.design, _SAMPLING)),
        "origin": maybe(_write_origin, rows.design.origin),
        **plain(put(rows, _FITTED) | put(rows, "arms")),
        "effect_influence": rows.influence and rows.influence(),
        "combinations": maybe(_write_coefficients, rows.coefficients),
    }


def read(stored: Stored, sample: Sample, encoder: Encoder) -> Rows:
    design = Design(
        sample.roles,
        encoder,
        **restored(stored["design"]),
        weighted=sample.weighted,
        origin=maybe(_read_origin, stored["origin"]),
    )
    influence = stored["effect_influence"]
    fitted, model = restored(get(stored, _FITTED)), None
    if arms := restored(stored.get("arms")):
        model = arms_leverage.linearisation(design, arms, fitted["score"])
    return Rows(
        design,
        **fitted,
        influence=None if influence is None else influence.copy,
        coefficients=maybe(_read_coefficients, stored["combinations"], design, model),
        arms=arms,
    )


def _write_coefficients(fit: Coefficients) -> Stored:
    estimation, gates = fit.estimation, fit.estimation.gates
    return {
        **plain(put(fit, "terms tied_degrees resampled")),
        **put(gates, "always lone_arm"),
        **put(gates.usual, "fitted_terms floored"),
        "vcov": gates.rule.name,
        "influence": estimation.influence(),
        "loadings": estimation.model.loadings,
        "tied_draws": list(fit.tied_draws.items()),
    }


def _read_coefficients(stored: Stored, design: Design, model: Linearisation | None) -> Coefficients:
    usual = Variance(design.units, **get(stored, "fitted_terms floored"))
    gates = Gates(RULES[stored["vcov"]], usual, **get(stored, "always lone_arm"))
    model = model or of_loadings(stored["loadings"], design.weights, design.within)
    estimation = Estimation(
        lambda: stored["influence"], model, gates, len(stored["terms"]), design.units
    )
    fields = restored(get(stored, "terms tied_degrees resampled"))
    return Coefficients(**fields, estimation=estimation, tied_draws=dict(stored["tied_draws"]))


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
