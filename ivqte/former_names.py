"""Every name that a release's pickles hold, kept where those pickles look for it.

Pickle finds a class or a function by its module and its name. These tables are a record of the first
two releases, and no move of a file changes them. Wherever a module or a name in it has gone, it is
put back: as today's object if a user could hold it, and otherwise as a stand-in that only keeps its
attributes. Those reach today's classes through `Storable.__setstate__` and `record/schema`.

A name that one of these modules still has is left alone, so it must not be given to something else.
"""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

from ivqte import datasets
from ivqte.base import guesses
from ivqte.base.storable import KINDS
from ivqte.results import storage
from ivqte.results.distributions import Distributions

# What a user could hold, and the parts of a table.
_KEPT = {
    "api": "ivate ivqte",
    "api.description": "describe",
    "api.doors": "ivate ivqte",
    "api.specification": "instrument_validity_test unconfoundedness_test",
    "base.findings": "Finding",
    "base.guesses": "NoKeywordError NoMemberError",
    "datasets.loading": "describe load names",
    "description": "Description describe",
    "design.files.reading": "read_data",
    "diagnostics.overview": "Diagnostics",
    "errors": "IvqteError IvqteWarning",
    "files.reading": "read_data",
    "first_step.models": "Kernel Known Learner Logit Probit Series",
    "inference.process": "Test",
    "report.layout": "Column Layout Row",
    "report.numbers": "Number",
    "report.table": "Description Table",
    "results.comparison": "table",
    "results.difference": "compare",
    "results.distributions": "Distributions",
    "results.storage": "restore restore_several",
    "specification": "instrument_validity_test unconfoundedness_test",
}
# Every class that the distributions of the first or of the second release could hold.
_STAND_INS = {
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
    "numerics.bordered": "Bordered Inverse Span",
    "numerics.distribution": "Distribution",
    "numerics.effects": "Effects Sloped Within",
    "numerics.kernel.line": "Line",
    "numerics.kernel.shapes": "Points Shape",
    "numerics.kernel.smoother": "Merged Smoother",
    "numerics.kernel.tiles": "Tile Tiles",
    "numerics.linalg": "Basis Mapped SideBySide",
    "numerics.rounding": "Interpolated",
    "results.record": "Inference Record Rows Sample Untrimmed",
    "results.schema.coding": "_Packed",
    "results.storage": "_StoredNames",
}


def install(public: Mapping[str, Any]) -> None:
    """`public` has the package's public names."""
    of_datasets = {name: getattr(datasets, name) for name in datasets.__all__}
    # A function or a class that is pickled from here on is named where the user finds it.
    for module, members in (("ivqte", public), ("ivqte.datasets", of_datasets)):
        for member in filter(callable, members.values()):
            member.__module__ = module
    # These two modules have the functions that restore, and the errors that are not public.
    today = {**vars(storage), **vars(guesses), **public, **KINDS, "Distributions": Distributions}
    for module, names in _KEPT.items():
        source = of_datasets if module == "datasets.loading" else today
        for name in names.split():
            vars(_module(module)).setdefault(name, source[name])
    for module, names in _STAND_INS.items():
        for name in names.split():
            stand_in = type(name, (), {"__module__": f"ivqte.{module}"})
            vars(_module(module)).setdefault(name, stand_in)


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"ivqte.{name}")
    except ModuleNotFoundError:
        return sys.modules.setdefault(f"ivqte.{name}", ModuleType(f"ivqte.{name}"))
