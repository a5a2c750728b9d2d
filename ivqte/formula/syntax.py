"""From formula text to ordered terms, with the traps of formula algebra refused."""

import keyword
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ivqte.base.parts import Part
from ivqte.errors import IvqteError
from ivqte.formula import logicals
from ivqte.formula.expressions import QUOTED, python_code

_MOST_NESTING = 50  # the parsers are recursive, and deeper brackets could exhaust the stack
_MOST_TERMS = 10_000  # a product of sums makes exponentially many, which take for ever to list
_SHIELD = "\N{WORD JOINER}"  # an invisible character that disguises a name from formulaic


@dataclass(frozen=True)
class Factor(Part):
    """A column name, a Python expression in columns, or as a treatment the product of such."""

    text: str
    is_name: bool

    def __str__(self) -> str:
        """As it would be written in a formula."""
        return quote(self.text) if self.is_name else self.text

    @property
    def names(self) -> frozenset[str]:
        """The variables it reads; the functions it calls are not among them."""
        if self.is_name:
            return frozenset([self.text])
        if self.parts[1:]:
            return frozenset(name for part in self.parts for name in part.names)
        return python_code(self.text).variables

    @property
    def unlagged_names(self) -> frozenset[str]:
        """Those that it reads in a row's own period. A lag is a variable with a role of its own."""
        return self.names if self.is_name or self.parts[1:] else python_code(self.text).unlagged

    @property
    def parts(self) -> "Term":
        """The factors of a product, or else itself."""
        if self.is_name or ":" not in self.text:
            return (self,)
        try:
            python_code(self.text)
        except IvqteError:
            return parse_side(self.text).terms[0]
        return (self,)


Term: TypeAlias = tuple[Factor, ...]


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def product(term: Term) -> Factor:
    """The term as one factor, such as group:post."""
    return Factor(":".join(map(_written, term)), False) if term[1:] else term[0]


def expanded(factors: Iterable[Factor]) -> Term:
    """With each product replaced by its factors."""
    return tuple(dict.fromkeys(part for factor in factors for part in factor.parts))


def _written(factor: Factor) -> str:
    return str(factor) if lone_factor(str(factor)) == factor else f"{{{factor}}}"


def written(term: Term) -> str:
    """The text that parses to this term."""
    return ":".join(map(_written, expanded(term)))


def spell(terms: Sequence[Term]) -> list[str]:
    return [":".join(map(str, term)) for term in terms]


def normalise(text: object) -> str:
    """Read R's `^` as a power and patsy's Q("name") as backticks; refuse runaway nesting."""
    if not isinstance(text, str):
        raise IvqteError(
            f'A formula is a string such as "y ~ d | z + x", not a {type(text).__name__}. '
            "Pass the formula first and the data second."
        )
    depth = 0
    for character in re.sub(QUOTED, "", text):
        depth += (character in "([{") - (character in ")]}")
        if depth > _MOST_NESTING:
            raise IvqteError(
                f"The formula is nested more than {_MOST_NESTING} deep. Compute the term as a "
                "column of the data instead."
            )
    if depth:
        raise IvqteError(f"The brackets in {text[:200]!r} do not match. Close each one.")
    text = re.sub(r"\bQ\(\s*([\"'])(.*?)\1\s*\)", r"`\2`", text)
    return re.sub(QUOTED + r"|\^", lambda match: "**" if match[0] == "^" else match[0], text)


@lru_cache(maxsize=64)
def _tokens(text: str) -> tuple[Any, ...]:
    try:
        return tuple(tokenize(text))
    except FormulaicError as error:
        raise _unreadable(text, error) from None


def _unreadable(text: str, error: Exception) -> IvqteError:
    reason = (str(error).splitlines() or ["it is too long"])[0].split(" (tip")[0].rstrip(".")
    return IvqteError(
        f"{text.strip()[:200]!r} cannot be read as formula terms: {reason}. Put arithmetic "
        "inside I(...), and names with spaces or signs inside backticks."
    )


def split(text: str, separator: str) -> list[str]:
    """Cut at each `separator` that is a formula operator, not part of a name or an expression."""
    if separator not in text:
        return [text]
    cuts = [
        place
        for token in _tokens(text)
        if token.kind.value == "operator"
        for place in range(token.source_start, token.source_end + 1)
        if text[place] == separator
    ]
    return _cut(text, cuts)


def _cut(text: str, places: list[int]) -> list[str]:
    return [text[start + 1 : end] for start, end in pairwise([-1, *places, len(text)])]


def _signs(text: str) -> Iterator[tuple[int, int]]:
    """The place of each + and - between terms and of each closing bracket, with its depth."""
    depth = 0
    for token in _tokens(text):
        places = range(token.source_start, token.source_end + 1)
        if token.kind.value == "operator":
            yield from ((place, depth) for place in places if text[place] in "+-")
        elif token.kind.value == "context" and token.token in "([":
            depth += 1
        elif token.kind.value == "context":
            yield token.source_start, depth
            depth -= 1


def summands(text: str) -> list[str]:
    """Cut at each + that no bracket encloses."""
    return _cut(text, [place for place, depth in _signs(text) if depth == 0 and text[place] == "+"])


def lone_factor(text: str) -> Factor | None:
    """The name or the call that the text consists of, if it has no operator."""
    kinds = [token.kind.value for token in _tokens(text) if token.kind.value != "context"]
    return parse_side(text).terms[0][0] if kinds in (["name"], ["python"]) else None


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Replace each `.` term by the sum of `columns`."""
    filled = fill_dot(text, [f"`{name}`" for name in columns])
    if filled != text and any("`" in name for name in columns):
        raise IvqteError("A column's name holds a backtick, which . cannot take. Rename it.")
    return filled


def has_dot(text: str) -> bool:
    return fill_dot(text, []) != text


def fill_dot(text: str, terms: Sequence[str]) -> str:
    for token in reversed(_tokens(text) if "." in text else []):
        if token.token == "." and token.kind.value != "name":
            total = " + ".join(terms) or "1"
            text = f"{text[: token.source_start]}({total}){text[token.source_start + 1 :]}"
    return text


def subtracted_in_vain(text: str) -> tuple[Term, ...]:
    """The terms after a minus sign that removes nothing, as in x - w."""
    signs, in_vain = list(_signs(text)) if "-" in text else [], list[Term]()
    for start, depth in (sign for sign in signs if text[sign[0]] == "-"):
        end = next((p for p, level in signs if p > start and level == depth), len(text))
        before, operand, after = text[:start], text[start + 1 : end], text[end:]
        if not (operand.strip() and (terms := parse_side(operand).terms)):
            continue
        is_first = before.rstrip()[-1:] in ("", "(", "+")
        if is_first or parse_side(before + after).terms == parse_side(text).terms:
            in_vain += terms
    return tuple(in_vain)


@dataclass(frozen=True)
class Side:
    """The terms of one part of a formula, in the order written."""

    terms: tuple[Term, ...]
    writes_constant: bool
    drops_constant: bool


@lru_cache(maxsize=256)
def parse_side(text: str) -> Side:
    tokens = _tokens(text)
    _refuse_bare_powers(tokens)
    _refuse_explosion(tokens)
    try:
        shielded = re.sub(QUOTED, _shield, _with_r_precedence(text, tokens))
        parsed = Formula(shielded, _parser=DefaultFormulaParser(), _ordering="none")
        products = [term.factors for term in parsed]
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, TypeError) as error:
        raise _unreadable(text, error) from None
    terms = []
    for factors in products:
        literals = [f.expr for f in factors if f.eval_method.value == "literal"]
        if set(literals) - {"1"}:
            raise _unreadable(text, ValueError(f"{literals[0]} is a number, not a variable"))
        if term := tuple(_factor(f) for f in factors if f.expr not in literals):
            terms.append(term)
    has_constant = len(terms) < len(products)
    writes_one = any(token.token == "1" and token.kind.value == "value" for token in tokens)
    return Side(tuple(terms), has_constant and writes_one, drops_constant=not has_constant)


def _factor(parsed: Any) -> Factor:
    return Factor(parsed.expr.replace(_SHIELD, ""), is_name=parsed.eval_method.value == "lookup")


def needs_constant(part: str) -> IvqteError:
    return IvqteError(
        f'Every estimator here has a constant. Remove the "0" or "- 1" from {part.strip()!r}.'
    )


def _with_r_precedence(text: str, tokens: Sequence[Any]) -> str:
    for token in reversed(tokens):
        if token.kind.value == "python":
            before, rest = text[: token.source_start], text[token.source_start :]
            text = before + rest.replace(token.token, logicals.with_r_precedence(token.token), 1)
    return text


def _shield(match: re.Match[str]) -> str:
    """Unless they are disguised, formulaic cannot parse `class` or `lambda` inside an expression,
    and takes a column named 1 for the constant, and one named log(x) for that call."""
    name = match[0][1:-1]
    is_reserved = keyword.iskeyword(name) or not name.isidentifier()
    return f"`{name}{_SHIELD}`" if match[0][0] == "`" and is_reserved else match[0]


def _refuse_bare_powers(tokens: Sequence[Any]) -> None:
    for place, token in enumerate(tokens[1:], 1):
        if token.kind.value == "operator" and token.token.startswith("**"):
            base = tokens[place - 1]
            if base.token == ")" and place > 2 and tokens[place - 3].token == "(":
                base = tokens[place - 2]
            if base.kind.value in ("name", "python"):
                name = quote(base.token) if base.kind.value == "name" else base.token
                power = tokens[place + 1].token if place + 1 < len(tokens) else "2"
                raise IvqteError(
                    f"In a formula, {name}**{power} and {name}^{power} mean {name} itself, not "
                    f"its power. Write I({name}**{power})."
                )


def _refuse_explosion(tokens: Sequence[Any]) -> None:
    """Bound the number of terms that `*` and `**` would make, before they are made.

    With a and b terms on its two sides, `:` makes ab and `*` makes ab + a + b. The power p of a sum
    of a terms makes Σ C(a, k) over k from 1 to p, but the parser first lists all a^p products.
    """
    outer: list[tuple[int, int, str]] = []
    done, current, operator = 0, 0, "+"  # the terms so far, and those of the product in hand
    for token in tokens:
        text, count = token.token, 1
        if token.kind.value == "operator":
            operator = text
            continue
        if token.kind.value == "context" and text in "([":
            outer.append((done, current, operator))
            done, current, operator = 0, 0, "+"
            continue
        if token.kind.value == "context" and outer:
            count, (done, current, operator) = done + current, outer.pop()
        if operator == "**":
            power = min(int(text), 64) if text.isdigit() else 1
            made = sum(math.comb(current, order) for order in range(1, power + 1))
            current = made if current**power <= 100 * _MOST_TERMS else _MOST_TERMS + 1
        elif operator in ("*", ":"):
            current = current * count + (current + count if operator == "*" else 0)
        else:
            done, current = done + current, count
        if done + current > _MOST_TERMS:
            raise IvqteError(
                f"The formula would have more than {_MOST_TERMS:,} terms. Write out the interactions "
                "that you need, and put dummies in absorb=."
            )
