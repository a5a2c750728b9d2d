"""Terms as a paper would name them, with no Python."""

import re
from collections.abc import Mapping

import numpy as np

_NAME = r"`[^`]+`|(?<![\w.'\"])[^\W\d][\w.]*"
_CALL = (
    r"\b(?:I|C|poly|bs|cr|cc|cs|center|scale|standardize|np\.\w+)"
    r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)(?:\[[^\[\]]*\])?"
)
_SIGNS = {
    "==": "=",
    "!=": "≠",
    ">=": "≥",
    "<=": "≤",
    "&": "and",
    "|": "or",
    "~": "not ",
    "*": "×",
    "np.": "",
}
_POWER, _RAISED = r" ?\*\* ?(\d+)(?![\d.])", {"2": "²", "3": "³"}
_BASES = {"poly": "polynomial", **dict.fromkeys(("bs", "cr", "cc", "cs"), "spline")}
_MOMENTS = {"center": "centred", "scale": "standardised", "standardize": "standardised"}
# A column of one of these names cannot be told from the word in a note.
_WORDS = (
    "a all and arm at bandwidth by cell cluster constant data effect error errors F first fit group "
    "groups in index instrument interaction is kernel level line logit mass mean model no of on one "
    "order outcome p point population probit quantile rank row rows sample score series share side "
    "size stage step support t target term the to treated treatment untreated value weight weights with"
)


def _parts(text: str, separator: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def factors(name: str) -> list[str]:
    """Those of a product."""
    parts = _parts(name, ":")
    return parts if all(parts) and ": " not in name else [name]


def dummy(name: str) -> tuple[str, str] | None:
    """The variable and the level of a column such as C(region)[T.west]."""
    if not (column := re.fullmatch(r"(.+?)\[(?:T\.)?([^\[\]]*|[(\[].*)\]", name)):
        return None
    if call := re.fullmatch(r"([\w.]+)\((.*)\)", column[1]):
        return (_parts(call[2], ",")[0].strip("`"), column[2]) if call[1] == "C" else None
    return column[1], column[2]


def shortened(text: str) -> str:
    """With each level that was stored in single precision as it was typed: 0.2, and not 0.20000000298."""

    def short(match: re.Match[str]) -> str:
        single = np.float32(match[0])
        return str(single) if repr(float(single)) == match[0] else match[0]

    return re.sub(r"(?<![\d])\d+\.\d{9,}(?:e-\d+)?", short, text)


def term(name: str, labels: Mapping[str, str]) -> str:
    if name in labels or not re.search(r"[(\[`:]", name):
        return str(labels.get(name, name))
    if len(parts := factors(name)) > 1:
        return " × ".join(term(part, labels) for part in parts)
    if column := re.fullmatch(r"(.+?)\[(?:[TS]\.)?([^\[\]]*|[(\[].*)\]", name):
        inner, level = term(column[1], labels), column[2]
        if column[1].split("(")[0] in _BASES:
            return f"{inner}, term {level}"
        if column[1].endswith(")") or "[T." in name or re.fullmatch(r"\w+", column[1]):
            return inner if level == "True" else f"{inner}: {level}"
    if not (call := re.fullmatch(r"([\w.]+)\((.*)\)", name)):
        return str(labels.get(name.strip("`"), name.replace("`", "")))
    first = _parts(call[2], ",")[0]
    if call[1] in ("I", "C"):
        return _expression(first, labels)
    if call[1] in _BASES or call[1] in _MOMENTS:
        return f"{_expression(first, labels)} ({(_BASES | _MOMENTS)[call[1]]})"
    return _expression(name, labels)


def _expression(text: str, labels: Mapping[str, str]) -> str:
    text = re.sub(r"\.isin\([\[(]([^()]*)[\])]\)", r" in \1", text)
    text = re.sub(r"^(?:np\.)?where\((.*), 1, 0\)$", r"\1", text)
    text = re.sub(_POWER, lambda m: _RAISED.get(m[1], f" to the power {m[1]}"), text)
    text = re.sub("|".join(map(re.escape, ["**", *_SIGNS])), lambda m: _SIGNS.get(m[0], "^"), text)
    text = re.sub(rf"(?:{_NAME})(?![\w(])", lambda m: _variable(m[0].strip("`"), labels), text)
    return re.sub(r"(?<!\w)(['\"])(.*?)\1", r"\2", text)


def _variable(text: str, labels: Mapping[str, str]) -> str:
    name = text.rstrip("²³")
    return str(labels.get(name, name)) + text[len(name) :]


def prose(text: str, labels: Mapping[str, str]) -> str:
    """A sentence, with the terms and variables that it names."""
    names = sorted(set(labels) - set(_WORDS.split()), key=len, reverse=True)
    named = "".join(rf"|(?<![\w.]){re.escape(name)}(?:\[[^\[\]]*\])?(?![\w(])" for name in names)
    return re.sub(rf"{_CALL}|\w+\[T\.[^\[\]]*\]{named}", lambda m: term(m[0], labels), text)
