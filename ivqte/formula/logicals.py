"""True and false as R treats them: `&` and `|` bind after comparisons, and arithmetic counts."""

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ivqte.formula.expressions import QUOTED, joined, python_code, rewritten

_AS_WORDS = {"&": " and ", "|": " or "}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Div, ast.Pow)


def with_r_precedence(expression: str) -> str:
    """`a > 0 & b` as `(a > 0) & b`, where Python would read `a > (0 & b)`.

    Python's `and` and `or` bind as R's operators do, so the text is parsed with those.
    """
    in_words = re.sub(rf"{QUOTED}|[&|]", lambda m: _AS_WORDS.get(m[0], m[0]), expression)
    if in_words == expression:
        return expression

    def as_operator(node: ast.AST) -> ast.expr | None:
        if not isinstance(node, ast.BoolOp):
            return None
        return joined(node.values, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr())

    code = python_code(in_words)
    return code.text_of(rewritten(code.tree(), as_operator))


def coerced(source: str, value_of: Callable[[str], Any]) -> str:
    """The source in which arithmetic on truth values counts, and `&` and `|` take any numbers.

    NumPy would add two truth values as an "or". `value_of` evaluates a part of the source. Only
    the parts that need it are changed, because a stored transform is known by its text.
    """

    def kind(node: ast.expr) -> str:
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC)
        if is_sum or isinstance(node, ast.Constant):
            return ""
        try:
            return str(np.asarray(value_of(ast.unparse(node))).dtype.kind)
        except Exception:  # the whole expression will report it
            return ""

    def counted(node: ast.expr) -> ast.expr:
        return ast.BinOp(ast.Constant(1), ast.Mult(), node) if kind(node) == "b" else node

    def truth(node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Compare) or kind(node) not in ("f", "O"):
            return node
        return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])

    def coerce_operands(node: ast.AST) -> None:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = truth(node.left), truth(node.right)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            node.left = counted(node.left) if kind(node.right) == "b" else node.left
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            node.operand = counted(node.operand)

    tree = ast.parse(source, mode="eval")
    before = ast.unparse(tree)
    after = ast.unparse(rewritten(tree, coerce_operands))
    return source if after == before else after
