"""Names that a release's pickles hold, and that the package no longer has.

Pickle finds a class by its module and its name. Each public one that moved is put back under its
old name. Each private one gets a stand-in that only keeps its attributes, and the object that holds
it turns those into today's through the migrations in `results/schema`.
"""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

_PUBLIC = {
    "api": "ivate ivqte",
    "api.doors": "ivate ivqte",
    "description": "Description describe",
    "design.files.reading": "read_data",
    "diagnostics.overview": "Diagnostics",
    "specification": "instrument_validity_test unconfoundedness_test",
}
# Every class that the distributions of the first or of the second release could hold.
_PRIVATE = {
    "core.potential": "PotentialOutcomes",
    "design.data": "Design Interactions Population",
    "design.encoder": "Encoder",
    "design.factors": "State",
    "design.origin": "Origin",
    "design.roles": "Roles",
    "design.syntax": "Factor",
    "design.terms": "Matrix",
    "design.units": "Units",
    "estimators.counterfactual": "Carrier",
    "first_step.compliers": "Reweighted",
    "first_step.imputation": "Augmented Fixed Imputed Observed Smoothed TakeUp",
    "first_step.kernel_score": "KernelScore",
    "first_step.learner": "LearntScore",
    "first_step.models": "Auto Line Splines",
    "first_step.regressions.carrier": "Carrier",
    "first_step.regressions.imputation": "Augmented Fixed Imputed Observed Smoothed TakeUp",
    "first_step.score": "Equation IndexScore Score",
    "first_step.scores.compliers": "Reweighted",
    "first_step.scores.kernel_score": "KernelScore",
    "first_step.scores.learner": "LearntScore",
    "first_step.scores.score": "Equation IndexScore Score",
    "formula.encoder": "Encoder",
    "formula.factors": "State",
    "formula.held": "Held",
    "formula.roles": "Roles",
    "formula.syntax": "Factor",
    "formula.terms": "Matrix",
    "inference.potential": "PotentialOutcomes",
    "inference.ties": "Ladder",
    "numerics.distribution": "Distribution",
    "numerics.effects": "Effects Within",
    "numerics.kernel.shapes": "Points Shape",
    "numerics.kernel.smoother": "Merged Smoother",
    "numerics.linalg": "Basis Mapped",
    "numerics.rounding": "Interpolated",
    "results.record": "Inference Record Rows Sample Untrimmed",
    "results.schema.coding": "_Packed",
    "results.storage": "_StoredNames",
}


def install(public: Mapping[str, Any]) -> None:
    """`public` has today's functions and classes, by name."""
    for module, names in _PUBLIC.items():
        for name in names.split():
            setattr(_module(module), name, public[name])
    for module, names in _PRIVATE.items():
        for name in names.split():
            vars(_module(module)).setdefault(
                name, type(name, (), {"__module__": f"ivqte.{module}"})
            )


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"ivqte.{name}")
    except ModuleNotFoundError:
        return sys.modules.setdefault(f"ivqte.{name}", ModuleType(f"ivqte.{name}"))
