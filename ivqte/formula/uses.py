"""Whether an expression uses a labelled column for its labels or for its codes."""

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.files.labels import Codes
from ivqte.formula.expressions import Code

_OF_TEXT = {"str", "cat", "astype", "apply"}


def _names(tree: ast.AST, code: Code) -> dict[ast.AST, str]:
    real = {alias: name for name, alias in code.aliases}
    return {n: real.get(n.id, n.id) for n in ast.walk(tree) if isinstance(n, ast.Name)}


def in_codes(
    tree: ast.AST,
    code: Code,
    labelled: Mapping[str, Codes],
    texts: Collection[str],
    scope: Mapping[str, Any],
) -> Iterator[tuple[ast.Name, str]]:
    """Every use but those in C(), in a function of the user's, or together with other text."""
    names = _names(tree, code)
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}

    def is_text(node: ast.AST) -> bool:
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str) and not isinstance(parents[node], ast.Subscript)
        name = names.get(node)
        return name in texts or (name not in labelled and _holds_text(scope.get(name or "")))

    for node, name in names.items():
        if name not in labelled or not isinstance(node, ast.Name):
            continue
        user = parents[node]
        if isinstance(user, ast.Attribute):
            if user.attr in _OF_TEXT:
                continue
            user = parents[user]
        if isinstance(user, ast.Call) and getattr(user.func, "attr", "") in ("map", "replace"):
            if user.args and _looks_up_numbers(user.args[0], scope):
                yield node, name
            continue
        called = getattr(getattr(user, "func", None), "id", None)
        if called == "C" or is_own(called, scope) or (called == "I" and _is_answer(labelled[name])):
            continue
        if not any(map(is_text, ast.walk(user))):
            yield node, name


def _looks_up_numbers(table: ast.expr, scope: Mapping[str, Any]) -> bool:
    """Whether what map() or replace() looks for is codes, whatever it puts in their place."""
    try:
        own = scope.get(table.id) if isinstance(table, ast.Name) else ast.literal_eval(table)
    except ValueError:
        return False
    keys = own if isinstance(own, Mapping | list) else [own]
    return all(isinstance(key, int | float) for key in keys)


def is_own(function: str | None, scope: Mapping[str, Any]) -> bool:
    own = scope.get(function or "")
    module = getattr(getattr(own, "func", own), "__module__", None) or "numpy"
    return callable(own) and module.split(".")[0] not in ("numpy", "scipy", "formulaic", "math")


def _is_answer(book: Codes) -> bool:
    """Codes such as 1 for yes and 2 for no would turn the sign round."""
    return len(book) <= 2 or {"yes", "no"} <= {label.strip().lower() for label in book.values()}


def _holds_text(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(isinstance(each, str) for each in value.values())
    if isinstance(value, list | tuple | set | np.ndarray | pd.Series | pd.Index):
        return any(isinstance(each, str) for each in value)
    return isinstance(value, str)


def base_labels(tree: ast.AST, code: Code, labelled: Mapping[str, Codes]) -> dict[int, str]:
    """The label for each base level that is given by its code, as in C(x, contr.treatment(2))."""
    names, found = _names(tree, code), {}
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and names.get(call.func) == "C" and call.args:
            book = labelled.get(names.get(call.args[0], ""), {})
            for node in (each for part in call.args[1:] for each in ast.walk(part)):
                if (
                    isinstance(node, ast.Constant)
                    and isinstance(node.value, int)
                    and node.value in book
                ):
                    found[id(node)] = book[node.value]
    return found
