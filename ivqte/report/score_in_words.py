"""The propensity score that a fit used, read from its note so that a stored result can say it too."""

import re

from ivqte.record.record import Record

NOTE = "Propensity score for "  # how the note on the score begins
_WITH_EFFECTS = "with the fixed effects"


def assignment(record: Record) -> str:
    roles = record.sample.roles
    return (roles.instruments[0][0] if roles.instruments else roles.treatment).text


def as_noted(record: Record) -> str:
    """Blank if the fit has no score."""
    notes = (f.statement for f in record.findings if not f.warns and f.statement.startswith(NOTE))
    return next(notes, "").partition(": ")[2].removesuffix(".")


def is_constant(record: Record) -> bool:
    return as_noted(record).startswith("constant") and "; " not in as_noted(record)


def is_recalibrated(record: Record) -> bool:
    return any("recalibrated" in part for part in as_noted(record).split("; ")[1:])


def estimator(record: Record) -> str:
    """As in "a logit on the covariates and the fixed effects"."""
    model, *further = as_noted(record).split("; ")
    if _WITH_EFFECTS in further:
        on = "the covariates and " * bool(record.sample.roles.covariates) + "the fixed effects"
        model = model.replace("constant", "logit on the covariates", 1)
        if "the covariates" in model:
            model = model.replace("the covariates", on, 1)
        else:
            model += " and the fixed effects"
    model = re.sub(r"^(\w+), (\d+) folds", r"\1 classifier with \2 folds", model)
    return model if model.startswith(("least", "cell")) else f"a {model}"


def for_a_note(record: Record, *, lists_terms: bool) -> str:
    """A sentence, or nothing where there is nothing to say."""
    if not as_noted(record) or is_constant(record):
        return ""
    if as_noted(record).startswith("known"):
        return "The propensity score is known."
    model = estimator(record).replace("the covariates and the", "the covariates and")
    model = re.sub(r"(?<=\w) ?\+ ?(?=\w)", " and ", model.replace("the covariates", "the controls"))
    if not lists_terms:
        base, has_more, _ = model.partition(", with ")
        model = base.partition(" on ")[0] + " with terms chosen from the data" * bool(has_more)
    return (
        f"The propensity score is from {model}{', and is recalibrated' * is_recalibrated(record)}."
    )
