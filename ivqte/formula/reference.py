"""The reference level that a formula names for a factor of two levels, as in C(arm, Treatment("b"))."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.formula import factors, terms
from ivqte.formula.expressions import called_name, python_code
from ivqte.formula.factors import Columns, State
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import is_binary

_NAME_NO_BASE = {"contr.treatment", "contr.treatment()", "Treatment", "Treatment()"}


def named_labels(
    factor: Factor, columns: Columns, state: State, role: str, log: Log
) -> dict[Any, float] | None:
    """Which level is 0 and which is 1, if `C()` says so by a base or by the order of `levels=`."""
    if factor.is_name or factor.parts[1:] or not _has_contrasts(python_code(factor.text).tree()):
        return None
    values = factors.single_column(factor, columns, state, role)
    if len(examples := values.dropna().drop_duplicates()) != 2:
        return None
    scratch = replace(state, levels={})
    coded = terms.matrix([(factor,)], columns, scratch, fitting=True).values[examples.index]
    if not is_binary(dummy := coded[:, np.flatnonzero(np.ptp(coded, axis=0))[-1:]].ravel()):
        log.warn(
            "coding",
            f"The {role} {factor} is coded 0 and 1, and not by its contrasts: an effect is the "
            "difference between two levels.",
            "To choose the level that is 0, write C(..., contr.treatment(level)).",
        )
        return None
    return dict(zip(examples.tolist(), dummy.tolist(), strict=True)) if len(dummy) else None


def _has_contrasts(tree: ast.expr) -> bool:
    if not (isinstance(tree, ast.Call) and called_name(tree) == "C"):
        return False
    given = (*tree.args[1:], *(keyword.value for keyword in tree.keywords))
    return any(ast.unparse(argument) not in _NAME_NO_BASE for argument in given)
