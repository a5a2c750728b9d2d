"""Kernel functions, and the polynomials that raise their order or fit them to a boundary."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.polynomial.legendre import leggauss

from ivqte.base.parts import Part
from ivqte.numerics.arrays import Floats, Ints

# Each is (1 - u²) to this power on (-1, 1). Constant factors cancel in every regression.
_POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3}
KERNELS = (*_POWERS, "triangular", "gaussian")
TILE = 2**15  # kernel values computed at once; a few such arrays fit in a core's own cache
_ZEROS = np.zeros(TILE)
_GAUSSIAN_REACH = 8.0  # beyond it the kernel is below 1e-13
# Bandwidths that smooth as much as the Epanechnikov's 1 (Marron and Nolan's canonical ones).
EQUIVALENT = dict(zip(KERNELS, (0.786, 1.0, 1.185, 1.345, 1.099, 0.452), strict=True))


@dataclass(frozen=True)
class Points(Part):
    """Rows of continuous coordinates and of category codes."""

    values: Floats
    cells: Ints

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints) -> "Points":
        return Points(self.values[rows], self.cells[rows])


@dataclass(frozen=True)
class Shape(Part):
    """A product kernel."""

    name: str = "epanechnikov"
    order: int = 2
    mismatch: float = 0.0  # the factor for each category that differs (Racine and Li 2004)
    edges: Floats | None = None  # the support's lower and upper ends, for a boundary kernel

    @property
    def reach(self) -> float:
        return _GAUSSIAN_REACH if self.name == "gaussian" else 1.0

    @property
    def is_plain(self) -> bool:
        return self.order == 2 and self.edges is None

    def of_square(self, complement: Floats) -> Floats:
        """The second-order kernel, given 1 - u². It may overwrite its argument."""
        if self.name == "gaussian":
            return np.asarray(np.exp((complement - 1) / 2) * (complement > 1 - self.reach**2))
        if self.name == "uniform":
            return np.asarray(complement > 1e-12, dtype=float)
        # NumPy's maximum is several times faster against an array than against a number.
        fits = complement.size <= len(_ZEROS)
        zeros = _ZEROS[: complement.size].reshape(complement.shape) if fits else 0.0
        np.maximum(complement, zeros, out=complement)
        if self.name == "triangular":
            return np.asarray(1 - np.sqrt(np.abs(1 - complement)))
        return complement if self.name == "epanechnikov" else complement ** _POWERS[self.name]

    def multiplier(self, low: Floats, high: Floats) -> Floats:
        """For each interval, the polynomial that makes the kernel integrate to one over it, with
        moments below `order` zero (Hsu, Lai and Lieli, Section 5). Rows are coefficients."""
        # Each side of zero is integrated apart, as the triangular kernel has a corner there.
        nodes, weights = leggauss(40)
        moments = np.zeros((len(low), 2 * self.order - 1))
        for end in (np.clip(low, -self.reach, 0), np.clip(high, 0, self.reach)):
            u = end[:, None] * (nodes + 1) / 2
            mass = self.of_square(1 - u**2) * weights * np.abs(end)[:, None] / 2
            for power in range(moments.shape[1]):
                moments[:, power] += mass.sum(axis=1)
                mass *= u
        powers = np.arange(self.order)
        return np.asarray(np.linalg.inv(moments[:, powers[:, None] + powers])[:, 0])

    def interior_multiplier(self) -> Floats:
        """The multiplier away from any boundary, scaled so that a plain kernel's is one."""
        if self.order == 2:
            return np.ones(1)
        return np.asarray(self.multiplier(np.array([-np.inf]), np.array([np.inf]))[0, :-1])

    def polynomial(self) -> Floats | None:
        """The kernel's coefficients on (-1, 1), if it is one polynomial for every point."""
        if self.name not in _POWERS or self.edges is not None:
            return None
        base = polynomial.polypow([1.0, 0.0, -1.0], _POWERS[self.name])
        return np.asarray(polynomial.polymul(base, self.interior_multiplier()))
