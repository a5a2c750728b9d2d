"""The left side of a formula. As in R it is arithmetic, except that `+` sets outcomes apart."""

import ast

from ivqte.errors import IvqteError
from ivqte.formula import logicals, syntax
from ivqte.formula.expressions import python_code
from ivqte.formula.syntax import Factor


def parse(left: str) -> dict[Factor, str]:
    """Each outcome, with the text that names it alone."""
    summands = syntax.summands(left)
    lone = [syntax.lone_factor(summand) for summand in summands]
    if all(lone):
        if len(set(lone)) < len(lone):
            raise IvqteError(f"{left.strip()!r} names an outcome twice. For a sum, use I(...).")
        return {factor: text for factor, text in zip(lone, summands, strict=True) if factor}
    try:
        code = python_code(logicals.with_r_precedence(f"({left})"))
    except IvqteError:
        raise IvqteError(
            f'{left.strip()!r} cannot be read as an outcome. Write a variable, arithmetic such as "after '
            '- before", or several outcomes as "y1 + y2". Put names with spaces or signs in backticks.'
        ) from None
    tree = code.tree()
    if not code.variables or isinstance(tree, ast.Tuple):
        raise IvqteError(
            f'{left.strip()!r} is not an outcome. Name a variable before the "~", or several as "y1 + y2".'
        )
    text = code.text_of(tree)
    if _is_sum(tree):
        if sum(map(_reads_a_variable, summands)) > 1:
            apart = (s if syntax.lone_factor(s) else f"I({s})" for s in map(str.strip, summands))
            raise IvqteError(
                f'{text!r} has two readings. For one outcome write "I({text})", and for several '
                f'write "{" + ".join(apart)}".'
            )
        text = f"({text})"
    return {Factor(text, False): text}


def _is_sum(tree: ast.expr) -> bool:
    """Whether a + joins the outermost parts, as in a + b - c."""
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub):
        tree = tree.left
    return isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add)


def _reads_a_variable(summand: str) -> bool:
    try:
        return bool(python_code(summand).variables)
    except IvqteError:  # cut inside a number, such as 1e+3
        return False
