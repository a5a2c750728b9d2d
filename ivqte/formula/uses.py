"""Whether an expression uses a labelled column for its labels or for its codes."""

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.files.labels import Codes
from ivqte.formula.expressions import Code

_TEXT_ATTRIBUTES = {"str", "cat", "astype", "apply"}  # which act on the labels


def in_codes(
    tree: ast.AST,
    code: Code,
    labelled: Mapping[str, Codes],
    texts: Collection[str],
    scope: Mapping[str, Any],
) -> Iterator[tuple[ast.Name, str]]:
    """The uses of `labelled` columns that mean their codes, each with its column's name.

    That is every use but those in C(), in a function of the user's, or together with other text.
    `texts` names the columns of plain text.
    """
    names = code.names_in(tree)
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}

    def is_text(node: ast.AST) -> bool:
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str) and not isinstance(parents[node], ast.Subscript)
        name = names.get(node)
        return name in texts or (name not in labelled and _contains_text(scope.get(name or "")))

    for node, name in names.items():
        if name not in labelled or not isinstance(node, ast.Name):
            continue
        parent = parents[node]
        if isinstance(parent, ast.Attribute):
            if parent.attr in _TEXT_ATTRIBUTES:
                continue
            parent = parents[parent]
        if isinstance(parent, ast.Call) and getattr(parent.func, "attr", "") in ("map", "replace"):
            if parent.args and _looks_up_numbers(parent.args[0], scope):
                yield node, name
            continue
        called = getattr(getattr(parent, "func", None), "id", None)
        takes_labels = called == "C" or (called == "I" and _is_yes_or_no(labelled[name]))
        if not (takes_labels or is_users(called, scope) or any(map(is_text, ast.walk(parent)))):
            yield node, name


def _looks_up_numbers(table: ast.expr, scope: Mapping[str, Any]) -> bool:
    """Whether what map() or replace() looks for is codes, whatever it puts in their place."""
    try:
        sought = scope.get(table.id) if isinstance(table, ast.Name) else ast.literal_eval(table)
    except ValueError:
        return False
    keys = sought if isinstance(sought, Mapping | list) else [sought]
    return all(isinstance(key, int | float) for key in keys)


def is_users(function: str | None, scope: Mapping[str, Any]) -> bool:
    """Whether the user wrote the function, which may then expect either labels or codes."""
    value = scope.get(function or "")
    module = getattr(getattr(value, "func", value), "__module__", None) or "numpy"
    return callable(value) and module.split(".")[0] not in ("numpy", "scipy", "formulaic", "math")


def _is_yes_or_no(codes: Codes) -> bool:
    """Codes such as 1 for yes and 2 for no would turn the sign round."""
    return len(codes) <= 2 or {"yes", "no"} <= {label.strip().lower() for label in codes.values()}


def _contains_text(value: Any) -> bool:
    if isinstance(value, list | tuple | set | np.ndarray | pd.Series | pd.Index | Mapping):
        items = value.values() if isinstance(value, Mapping) else value
        return any(isinstance(item, str) for item in items)
    return isinstance(value, str)


def base_labels(tree: ast.AST, code: Code, labelled: Mapping[str, Codes]) -> dict[ast.AST, Any]:
    """The label for each base level that is given by its code, as in C(x, contr.treatment(2))."""
    names, bases = code.names_in(tree), dict[ast.AST, Any]()
    for call in ast.walk(tree):
        if isinstance(call, ast.Call) and names.get(call.func) == "C" and call.args:
            codes = labelled.get(names.get(call.args[0], ""), {})
            for node in (node for contrast in call.args[1:] for node in ast.walk(contrast)):
                if isinstance(base := getattr(node, "value", None), int) and base in codes:
                    bases[node] = codes[base]
    return bases
