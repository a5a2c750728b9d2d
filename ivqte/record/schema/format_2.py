"""From format 2 to format 3. Both are plain data, so no change to a class can reach this file."""

import re

import numpy as np

from ivqte.record.schema import format_2_rows
from ivqte.record.schema.keys import Stored, get, maybe

_LOST = {
    "kind": "undefined",
    "statement": (
        "The release that stored this result put its intervals for tied outcomes on the wrong "
        "terms, so they were removed. The intervals shown do not allow for ties."
    ),
    "remedy": "Fit again.",
    "warns": True,
    "unquoted": None,
}
# The findings that could quote cells, and a quotation in them.
_QUOTING = re.compile(
    r"[Ll]ine \d|was read as|labels for some|differ only in case|counts as a value|most often: "
)
_QUOTE = re.compile(
    r"""(?<!\w)'(?:\\.|[^'\\])*'|(?<!=)"[^"]*'[^"]*"|"""
    r"(?<=taken for )\S+(?=\.$)|(?<=most often: ).*(?=\) and)"
)


def migrate(old: Stored) -> Stored:
    new: Stored = old | {
        "formula": _roles(old["formula"]),
        "inference": {"part": "Inference", **get(old, "vcov draws level seed")},
        "ties": old["ties"] and {"part": "TiedIntervals", **old["ties"]},
        "coding": old["coding"] and old["coding"] | {"lags": ()},
        "rows": maybe(format_2_rows.migrate, old["rows"], old["link"]),
        "findings": [each | {"unquoted": _unquoted(each)} for each in old["findings"]],
        "first_stage": maybe(migrate, old["first_stage"]),
    }
    is_regression = old["method"] in ("qr", "kappa", "ivqr")
    if not (old["ties"] and is_regression and old["formula"].get("absorbed")):
        return new
    if old["rows"] is None:
        return new | {"ties": None, "findings": [*new["findings"], _LOST]}
    return new | {"ties": new["ties"] | _on_the_terms_shown(old)}


def _roles(old: Stored) -> Stored:
    """A factor was a name in backticks, or an expression in braces."""

    def factor(text: str) -> Stored:
        return {"part": "Factor", "text": text[1:-1], "is_name": text[0] == "`"}

    new: Stored = {"part": "Roles", "formula": old["text"]}
    for side in ("instruments", "covariates", "interactions", "absorbed"):
        new[side] = tuple(tuple(map(factor, term)) for term in old.get(side, ()))
    return new | {role: factor(old[role]) for role in ("outcome", "treatment")}


def _unquoted(finding: Stored) -> tuple[str, str] | None:
    texts = finding["statement"], finding["remedy"]
    if not _QUOTING.search(" ".join(texts)):
        return None
    return _QUOTE.sub("…", texts[0]), _QUOTE.sub("…", texts[1])


def _on_the_terms_shown(old: Stored) -> Stored:
    """Format 2 counted the places of these intervals among all the terms of the regression, with
    the absorbed dummies and the constant."""
    rows, ties, shown = old["rows"], old["ties"], list(old["terms"])
    fitted = [shown[0], *rows["interactions"]["names"], *rows["covariates"]["names"], "Intercept"]
    quantile, term = np.divmod(ties["positions"], len(fitted))
    place = np.array([shown.index(name) if name in shown else -1 for name in fitted])[term]
    kept = place >= 0
    return {
        "levels": ties["levels"],
        "positions": (quantile * len(shown) + place)[kept],
        "ends": ties["ends"][:, kept],
        "p_values": ties["p_values"][kept],
    }
