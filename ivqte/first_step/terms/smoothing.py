"""From a Kernel and a matrix of terms to a fitted smoother."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, listing
from ivqte.first_step.models import Kernel
from ivqte.first_step.terms.expansion import is_product, underlying
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, Ints, distinct_rows, is_binary, weighted_sd
from ivqte.numerics.kernel import smoother
from ivqte.numerics.kernel.bandwidth import cross_validate
from ivqte.numerics.kernel.shapes import EQUIVALENT, Points, Shape
from ivqte.numerics.kernel.smoother import Merged, Smoother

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
        return listing(self.names) or "a constant"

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
        own = [j for j, number in enumerate(matrix.term_of) if number == term]
        name = matrix.names[own[0]]
        is_factor = "[" in name and all(len(np.unique(matrix.values[:, j])) <= 3 for j in own)
        if is_factor or is_binary(matrix.values[:, own]):
            cells.append(distinct_rows(*values[:, own].T)[0])
            discrete.append(factor_of(name))
        else:
            continuous += [j for j in own if np.ptp(matrix.values[:, j]) > 0]
    codes = np.array(cells, dtype=np.int64).reshape(len(cells), len(values)).T
    names = tuple(matrix.names[j] for j in continuous)
    return Variables(Points(values[:, continuous], codes), names, tuple(discrete))


def continuous(columns: dict[str, Floats]) -> Variables:
    """Derived variables, rounded so that rows that should be equal are. Constant ones drop out."""
    count = len(next(iter(columns.values())))
    varying = {name: np.round(c, 10) for name, c in columns.items() if np.ptp(c) > 1e-9}
    values = np.array(list(varying.values())).reshape(len(varying), count).T
    return Variables(Points(values, np.empty((count, 0), dtype=np.int64)), tuple(varying), ())


def smoothable(found: Variables, model: Kernel, remedy: str, log: Log) -> Variables:
    """The variables to smooth over. If there are too many, those that others determine are left out."""
    if len(found.continuous) > MOST_CONTINUOUS and model.is_automatic:
        names = found.continuous
        kept = [j for j in underlying(found.points.values) if not is_product(names[j], found.names)]
        if len(kept) <= MOST_CONTINUOUS:
            derived = listing(name for j, name in enumerate(names) if j not in kept)
            log.note(
                "smoother", f"The kernel leaves out {derived}, which its other variables determine."
            )
        points = Points(found.points.values[:, kept], found.points.cells)
        found = Variables(points, tuple(names[j] for j in kept), found.discrete)
    if len(found.continuous) > MOST_CONTINUOUS:
        text = (
            f"A kernel cannot smooth over {len(found.continuous)} continuous variables "
            f"({listing(found.continuous)}): past {MOST_CONTINUOUS}, its bias outlasts its "
            f"standard error at any sample size."
        )
        if model.is_automatic:
            raise IvqteError(f"{text} {remedy}")
        log.warn("smoother", text, remedy)
    return found


@dataclass(frozen=True)
class Plan:
    """A Kernel made definite for one set of sources."""

    sources: Merged
    mass: Floats
    bandwidth: Floats
    shape: Shape
    degree: int
    ridge: float
    neighbours: float

    def to(self, targets: Points | None) -> Smoother:
        """The smoother from the sources to `targets`, or to themselves."""
        merged = self.sources if targets is None else smoother.merge(targets)
        return smoother.build(
            self.sources,
            merged,
            self.mass,
            self.bandwidth,
            self.shape,
            self.degree,
            self.ridge,
            self.neighbours,
        )

    def density(self, targets: Points) -> Floats:
        """A kernel density of the sources at `targets`, comparable between plans."""
        shape = replace(self.shape, order=2, edges=None)
        inverse = replace(self, shape=shape, degree=0, neighbours=0.0).to(targets)
        volume = np.prod(self.bandwidth) * len(self.mass)
        sums = inverse.coefficients[inverse.targets.place, 0]
        return np.asarray(np.divide(1 / volume, sums, out=np.zeros(len(sums)), where=sums > 0))

    @property
    def described(self) -> str:
        return "/".join(f"{width:.3g}" for width in self.bandwidth) or "none"


def plan(
    model: Kernel,
    everyone: Variables,
    rows: Ints,
    weights: Floats,
    response: Floats,
    clusters: Ints | None,
    cross_validated: bool = False,
) -> Plan:
    """Choose the bandwidth for the sources `rows`. `weights`, `response` and `clusters` cover all
    the fitted rows, and `cross_validated` is what `bandwidth=None` means."""
    points, mass, dimensions = everyone.points.take(rows), weights[rows], len(everyone.continuous)
    fitted = everyone.points.values[: len(weights)]
    degree = int(model.is_plain) if model.degree is None else int(model.degree)
    edges = np.array([fitted.min(axis=0), fitted.max(axis=0)]) if model.boundary else None
    shape = Shape(
        model.kernel,
        int(model.order),
        0.0 if model.discrete == "cv" else float(model.discrete),
        edges,
    )
    neighbours = (
        0.0 if model.is_fixed else NEIGHBOURS_PER_COEFFICIENT * max(2, 1 + degree * dimensions)
    )
    if model.is_fixed:
        given = np.array(model.bandwidth, dtype=float)
        if given.size not in (1, dimensions):
            raise IvqteError(
                f"Kernel(bandwidth=...) has {given.size} values for {dimensions} continuous "
                f"variables ({listing(everyone.continuous)}). Give one, or one for each."
            )
        bandwidth = np.ones(dimensions) * given.ravel()
    else:
        scale = np.array([weighted_sd(column, weights) for column in fitted.T])
        constant = model.constant or RULE_CONSTANTS[degree] * EQUIVALENT[model.kernel]
        bandwidth = constant * scale * len(rows) ** -(model.rate or 1 / (dimensions + 4))
    by_default = cross_validated and model.bandwidth is model.constant is model.rate is None
    search = (model.bandwidth == "cv" or by_default, model.discrete == "cv")
    if any(search):
        own = None if clusters is None else clusters[rows]
        bandwidth, shape = cross_validate(
            points,
            response[rows],
            mass,
            own,
            bandwidth,
            shape,
            degree,
            model.ridge,
            neighbours,
            search,
        )
    return Plan(smoother.merge(points), mass, bandwidth, shape, degree, model.ridge, neighbours)


def described(model: Kernel, plans: list[Plan]) -> str:
    """For a summary's note."""
    if not len(plans[0].bandwidth):
        return "cell means"
    kind = "local linear" if plans[0].degree else "local constant"
    order = f"order-{model.order} " * (model.order > 2) + "boundary " * model.boundary
    widths = " and ".join(plan.described for plan in plans)
    return f"{kind}, {order}{model.kernel} kernel, bandwidth {widths}"
