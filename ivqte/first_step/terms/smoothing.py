"""From a Kernel and a matrix of terms to a fitted smoother."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, in_words, listing
from ivqte.first_step.models import Kernel
from ivqte.first_step.terms.candidates import is_product, underlying
from ivqte.first_step.terms.specification import term_names
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, Ints, distinct_rows, is_binary, weighted_sd
from ivqte.numerics.kernel.bandwidth import cross_validate
from ivqte.numerics.kernel.shapes import EQUIVALENT, Points, Shape
from ivqte.numerics.kernel.smoother import Plan, merge

# Chosen by simulation: see "Smoothers" in docs/methods.md.
RULE_CONSTANTS = (2.0, 2.5)  # for a local constant and a local linear fit
NEIGHBOURS_PER_COEFFICIENT = 2.0
MOST_CONTINUOUS = 4  # past it, even a bias-corrected fit's bias outlasts its standard error


@dataclass(frozen=True)
class Variables:
    """Points to smooth over, with the names of their coordinates."""

    points: Points
    continuous: tuple[str, ...]
    discrete: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.continuous, *self.discrete)

    @property
    def described(self) -> str:
        return listing(term_names(self.names)) or "a constant"

    @property
    def cells(self) -> Ints:
        """A number for each combination of categories."""
        return distinct_rows(*self.points.cells.T, np.zeros(len(self.points)))[0]


def variables(matrix: Matrix, further_rows: Floats | None = None) -> Variables:
    """Split columns into continuous ones and categories. The dummies of one term are one category.

    The kinds are judged on `matrix`, and `further_rows` are appended after its own.
    """
    values = matrix.values if further_rows is None else np.vstack([matrix.values, further_rows])
    continuous, cells, discrete = [], [], []
    for term in dict.fromkeys(matrix.term_of):
        columns = [j for j, number in enumerate(matrix.term_of) if number == term]
        name = matrix.names[columns[0]]
        # A factor's columns hold 0 and 1, and under a contrast -1 too.
        is_factor = "[" in name and all(len(np.unique(matrix.values[:, j])) <= 3 for j in columns)
        if is_factor or is_binary(matrix.values[:, columns]):
            cells.append(distinct_rows(*values[:, columns].T)[0])
            discrete.append(factor_of(name))
        else:
            continuous += [j for j in columns if np.ptp(matrix.values[:, j]) > 0]
    codes = np.array(cells, dtype=np.int64).reshape(len(cells), len(values)).T
    names = tuple(matrix.names[j] for j in continuous)
    return Variables(Points(values[:, continuous], codes), names, tuple(discrete))


def continuous(columns: dict[str, Floats]) -> Variables:
    """Derived variables, rounded so that rows that should be equal are. Constant ones drop out."""
    count = len(next(iter(columns.values())))
    varying = {name: np.round(c, 10) for name, c in columns.items() if np.ptp(c) > 1e-9}
    values = np.array(list(varying.values())).reshape(len(varying), count).T
    return Variables(Points(values, np.empty((count, 0), dtype=np.int64)), tuple(varying), ())


def smoothable(variables: Variables, model: Kernel, remedy: str, log: Log) -> Variables:
    """The variables to smooth over. If there are too many, those that others determine are left out."""
    if len(variables.continuous) > MOST_CONTINUOUS and model.is_automatic:
        names = variables.continuous
        distinct = underlying(variables.points.values)
        kept = [j for j in distinct if not is_product(names[j], variables.names)]
        if len(kept) <= MOST_CONTINUOUS:
            rest = listing(term_names(name for j, name in enumerate(names) if j not in kept))
            log.note(
                "smoother", f"The kernel leaves out {rest}, which its other variables determine."
            )
        points = Points(variables.points.values[:, kept], variables.points.cells)
        variables = Variables(points, tuple(names[j] for j in kept), variables.discrete)
    if len(variables.continuous) > MOST_CONTINUOUS:
        text = (
            f"A kernel cannot smooth over {len(variables.continuous)} continuous variables "
            f"({listing(term_names(variables.continuous))}): past {MOST_CONTINUOUS}, its bias outlasts its "
            f"standard error at any sample size."
        )
        if model.is_automatic:
            raise IvqteError(f"{text} {remedy}")
        log.warn("smoother", text, remedy)
    return variables


def plan(
    model: Kernel,
    everyone: Variables,
    rows: Ints,
    weights: Floats,
    response: Floats,
    clusters: Ints | None,
) -> Plan:
    """The kernel made definite for the sources `rows`. `weights`, `response` and `clusters` cover
    all the fitted rows."""
    fitted, dimensions = everyone.points.values[: len(weights)], len(everyone.continuous)
    degree = int(model.is_plain if model.degree is None else model.degree)
    edges = np.array([fitted.min(axis=0), fitted.max(axis=0)]) if model.boundary else None
    mismatch = 0.0 if model.discrete == "cv" else float(model.discrete)
    shape = Shape(model.kernel, int(model.order), mismatch, edges)
    if model.is_fixed:
        bandwidth, neighbours = _given_bandwidth(model, everyone.continuous), 0.0
    else:  # h = constant × standard deviation × n^(-rate)
        scale = np.array([weighted_sd(column, weights) for column in fitted.T])
        constant = model.constant or RULE_CONSTANTS[degree] * EQUIVALENT[model.kernel]
        bandwidth = constant * scale * len(rows) ** -(model.rate or 1 / (dimensions + 4))
        neighbours = NEIGHBOURS_PER_COEFFICIENT * max(2, 1 + degree * dimensions)
    sources = merge(everyone.points.take(rows))
    start = Plan(sources, weights[rows], bandwidth, shape, degree, model.ridge, neighbours)
    search = {"bandwidth": model.bandwidth == "cv", "mismatch": model.discrete == "cv"}
    if not any(search.values()):
        return start
    their_clusters = None if clusters is None else clusters[rows]
    return cross_validate(start, response[rows], their_clusters, **search)


def cross_validated_plan(
    model: Kernel, everyone: Variables, design: Design, response: Floats
) -> Plan:
    """For all the design's rows, in a role where a bandwidth that is not set is cross-validated."""
    if model.bandwidth is model.constant is model.rate is None:
        model = replace(model, bandwidth="cv")
    return plan(model, everyone, np.arange(design.size), design.weights, response, design.clusters)


def _given_bandwidth(model: Kernel, names: tuple[str, ...]) -> Floats:
    given = np.array(model.bandwidth, dtype=float)
    if given.size not in (1, len(names)):
        raise IvqteError(
            f"Kernel(bandwidth=...) has {given.size} values for {len(names)} continuous "
            f"variables ({listing(names)}). Give one, or one for each."
        )
    return np.full(len(names), given.ravel())


def described(model: Kernel, plans: list[Plan]) -> str:
    """For a summary's note."""
    if not len(plans[0].bandwidth):
        return "cell means"
    kind = "local linear" if plans[0].degree else "local constant"
    order = f"order-{model.order} " if model.order > 2 else ""
    boundary = "boundary " if model.boundary else ""
    widths = [in_words(f"{h:.3g}" for h in plan.bandwidth) for plan in plans]
    noun = "bandwidths" if len(plans[0].bandwidth) > 1 else "bandwidth"
    if len(set(widths)) > 2:
        widths = [f"{'; '.join(widths)}, by arm"]
    by_arm = " in one arm and ".join(distinct := dict.fromkeys(widths))
    return f"{kind}, {order}{boundary}{model.kernel} kernel, {noun} {by_arm}" + " in the other" * (
        len(distinct) > 1
    )
