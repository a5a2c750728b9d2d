"""Quantile and average treatment effects, with or without an instrument, from a formula."""

from ivqte import datasets, former_names
from ivqte.api.attrition import attrition_bounds
from ivqte.api.description import describe
from ivqte.api.entry_points import ivate, ivqte
from ivqte.api.permutation import permutation_test
from ivqte.api.specification import instrument_validity_test, unconfoundedness_test
from ivqte.errors import IvqteError, IvqteWarning
from ivqte.files.reading import read_data
from ivqte.first_step.models import Balancing, Kernel, Known, Learner, Logit, Probit, Series
from ivqte.results.comparison import compare, table
from ivqte.results.families import multiple_testing

__version__ = "0.2.0"

__all__ = [
    "Balancing",
    "IvqteError",
    "IvqteWarning",
    "Kernel",
    "Known",
    "Learner",
    "Logit",
    "Probit",
    "Series",
    "attrition_bounds",
    "compare",
    "datasets",
    "describe",
    "instrument_validity_test",
    "ivate",
    "ivqte",
    "multiple_testing",
    "permutation_test",
    "read_data",
    "table",
    "unconfoundedness_test",
]

former_names.install({name: globals()[name] for name in __all__})
