"""Added curves and products, as terms that a user can put in the formula."""

from keyword import iskeyword

from ivqte.design.data import Design
from ivqte.first_step.terms.candidates import CUBIC, Block
from ivqte.first_step.terms.specification import term_name
from ivqte.formula.syntax import Factor, Term, expanded


def as_term(design: Design, block: Block) -> Term:
    """A curve in a column such as C(g)[1]:x is a curve in x for each level."""
    terms = [_term_of(design, column) for column in block.names]
    if block.is_product:
        return expanded((*terms[0], *terms[1]))
    categories = [factor for factor in terms[0] if factor.text in design.encoder.state.levels]
    numbers = [factor for factor in terms[0] if factor not in categories] or categories
    cubic = f"poly({_as_series(design, numbers)}.rank(), {len(CUBIC)})"
    return (*categories, Factor(cubic, False))


def _term_of(design: Design, column: str) -> Term:
    def parts(text: str) -> list[str]:
        return sorted(term_name(text).split(":"))

    named = (
        t for t in design.roles.controls if parts(":".join(f.text for f in t)) == parts(column)
    )
    return next(named, (Factor(column, True),))


def _as_series(design: Design, factors: list[Factor]) -> str:
    """Their product. A function of one variable has nearly always that variable's ranks."""
    variables = sorted({n for f in factors for n in f.names} & design.encoder.column_names)
    if len(variables) == 1 and all(variables[0] in factor.unlagged_names for factor in factors):
        return _in_code(variables[0])
    texts = [_in_code(f.text) if f.is_name else f"({f.text})" for f in factors]
    if variables and not any(factor.is_name for factor in factors):
        # A function may return a bare array, which has no rank().
        return f"(0 * {_in_code(variables[0])} + {' * '.join(texts)})"
    return f"({' * '.join(texts)})"


def _in_code(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"
