"""From formula text to ordered terms, with the traps of formula algebra refused."""

import ast
import keyword
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ivqte.errors import IvqteError

MOST_NESTING = 50
MOST_TERMS = 10_000
_SHIELD = "\N{WORD JOINER}"
QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"


@dataclass(frozen=True)
class Factor:
    """A column name, or a Python expression in columns."""

    text: str
    is_name: bool

    def __str__(self) -> str:
        """As it would be written in a formula."""
        return quote(self.text) if self.is_name else self.text

    @property
    def names(self) -> frozenset[str]:
        """The variables it reads; the functions it calls are not among them."""
        return frozenset([self.text]) if self.is_name else python_code(self.text).variables


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Code:
    """A Python expression whose backticked names have been replaced by plain aliases."""

    source: str
    aliases: tuple[tuple[str, str], ...]
    variables: frozenset[str]
    functions: frozenset[str]


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def spell(terms: Sequence[Term]) -> list[str]:
    return [":".join(map(str, term)) for term in terms]


@lru_cache(maxsize=512)
def python_code(text: str) -> Code:
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        return aliases.setdefault(match[0][1:-1], f"_column_{len(aliases)}")

    source = re.sub(QUOTED, alias, text).strip()
    try:
        nodes = list(ast.walk(ast.parse(source, mode="eval")))
    except (SyntaxError, RecursionError) as error:
        raise IvqteError(f"{text!r} is not a valid expression ({error}). Correct it.") from None
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    original = {short: name for name, short in aliases.items()}
    read = {original.get(node.id, node.id) for node in names if id(node) not in called}
    functions = {node.id for node in names if id(node) in called}
    return Code(source, tuple(aliases.items()), frozenset(read - bound), frozenset(functions))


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
        if depth > MOST_NESTING:
            raise IvqteError(
                f"The formula is nested more than {MOST_NESTING} deep. Compute the term as a "
                "column of the data instead."
            )
    if depth:
        raise IvqteError(f"The brackets in {text[:200]!r} do not match. Close each one.")
    text = re.sub(r"\bQ\(\s*([\"'])(.*?)\1\s*\)", r"`\2`", text)
    return re.sub(QUOTED + r"|\^", lambda match: "**" if match[0] == "^" else match[0], text)


def _tokens(text: str) -> list[Any]:
    try:
        return list(tokenize(text))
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
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Replace each `.` term by the sum of `columns`."""
    for token in reversed(_tokens(text) if "." in text else []):
        if token.token == "." and token.kind.value != "name":
            if any("`" in name for name in columns):
                raise IvqteError(
                    "A column's name holds a backtick, which . cannot take. Rename it."
                )
            names = " + ".join(f"`{name}`" for name in columns) or "1"
            text = f"{text[: token.source_start]}({names}){text[token.source_start + 1 :]}"
    return text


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
        parsed = Formula(
            re.sub(QUOTED, _shield, text), _parser=DefaultFormulaParser(), _ordering="none"
        )
        written = [term.factors for term in parsed]
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, TypeError) as error:
        raise _unreadable(text, error) from None
    terms = []
    for factors in written:
        literals = [f.expr for f in factors if f.eval_method.value == "literal"]
        if set(literals) - {"1"}:
            raise _unreadable(text, ValueError(f"{literals[0]} is a number, not a variable"))
        if term := tuple(
            Factor(f.expr.replace(_SHIELD, ""), f.eval_method.value == "lookup")
            for f in factors
            if f.expr not in literals
        ):
            terms.append(term)
    has_constant = len(terms) < len(written)
    writes_one = any(token.token == "1" and token.kind.value == "value" for token in tokens)
    return Side(tuple(terms), has_constant and writes_one, not has_constant)


def needs_constant(part: str) -> IvqteError:
    return IvqteError(
        f'Every estimator here has a constant. Remove the "0" or "- 1" from {part.strip()!r}.'
    )


def _shield(match: re.Match[str]) -> str:
    """Formulaic cannot parse `class` or `lambda` inside an expression, unless disguised."""
    name = match[0][1:-1]
    return f"`{name}{_SHIELD}`" if match[0][0] == "`" and keyword.iskeyword(name) else match[0]


def _refuse_bare_powers(tokens: list[Any]) -> None:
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


def _refuse_explosion(tokens: list[Any]) -> None:
    """Bound the number of terms that `*` and `**` would make, before they are made."""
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
            current = made if current**power <= 100 * MOST_TERMS else MOST_TERMS + 1
        elif operator in ("*", ":"):
            current = current * count + (current + count) * (operator == "*")
        else:
            done, current = done + current, count
        if operator in ("*", ":", "**") and done + current > MOST_TERMS:
            raise IvqteError(
                f"The formula's products would make more than {MOST_TERMS:,} terms. Write out the "
                "interactions that you need."
            )
