"""The Python expressions inside a formula: what they read, and how they are written back."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

from ivqte.errors import IvqteError

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_LAGGING = ("lag", "shift")


@dataclass(frozen=True)
class Code:
    """A Python expression whose backticked names have been replaced by plain aliases."""

    source: str
    aliases: tuple[tuple[str, str], ...]
    variables: frozenset[str]
    functions: frozenset[str]
    unlagged: frozenset[str]  # the variables that it reads outside lag() and .shift()

    def tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body

    def names_in(self, tree: ast.AST) -> dict[ast.AST, str]:
        """Each name node of a tree of this code, with its name as the formula has it."""
        original = {alias: name for name, alias in self.aliases}
        return {n: original.get(n.id, n.id) for n in ast.walk(tree) if isinstance(n, ast.Name)}

    def text_of(self, node: ast.AST) -> str:
        """A part of the tree as a formula would have it, with its backticks."""
        names = {alias: f"`{name}`" for name, alias in self.aliases}
        return re.sub(rf"{QUOTED}|\w+", lambda m: names.get(m[0], m[0]), ast.unparse(node))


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
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    lagged = {node for call in calls if called_name(call) in _LAGGING for node in ast.walk(call)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    original = {short: name for name, short in aliases.items()}
    read = [node for node in names if node not in called and node.id not in bound]
    return Code(
        source=source,
        aliases=tuple(aliases.items()),
        variables=frozenset(original.get(node.id, node.id) for node in read),
        functions=frozenset(node.id for node in names if node in called),
        unlagged=frozenset(original.get(node.id, node.id) for node in read if node not in lagged),
    )


def called_name(call: ast.Call) -> str:
    """The name of the function or of the method."""
    return str(getattr(call.func, "id", None) or getattr(call.func, "attr", ""))


def rewritten(
    tree: ast.AST, rule: Callable[[Any], ast.AST | None], *, outermost: bool = False
) -> ast.AST:
    """The tree with each node replaced by what `rule` gives for it, unless that is None.

    The rule meets a node after its children. With `outermost` it meets the node first, and the
    children of a node that it replaces are left alone. The tree itself is changed.
    """

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if outermost:
                return rule(node) or self.generic_visit(node)
            return rule(self.generic_visit(node)) or node

    return Rewriter().visit(tree)


def joined(operands: list[ast.expr], operator: ast.operator) -> ast.expr:
    """The operands with the operator between them, as in a | b | c."""
    return reduce(lambda left, right: ast.BinOp(left, operator, right), operands)
