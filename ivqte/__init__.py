"""Quantile and average treatment effects, with or without an instrument, from a formula."""

from ivqte import datasets
from ivqte.api import ivate, ivqte
from ivqte.description import describe
from ivqte.design.files.reading import read_data
from ivqte.errors import IvqteError, IvqteWarning
from ivqte.first_step.models import Kernel, Known, Learner, Logit, Probit, Series
from ivqte.results.comparison import table
from ivqte.specification import instrument_validity_test, unconfoundedness_test

__version__ = "0.1.0"

__all__ = [
    "IvqteError",
    "IvqteWarning",
    "Kernel",
    "Known",
    "Learner",
    "Logit",
    "Probit",
    "Series",
    "datasets",
    "describe",
    "instrument_validity_test",
    "ivate",
    "ivqte",
    "read_data",
    "table",
    "unconfoundedness_test",
]
