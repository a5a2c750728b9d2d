"""The bivariate normal cdf, and the derivatives of its logarithm."""

import numpy as np
from scipy.special import ndtr, owens_t

from ivqte.numerics.arrays import Floats
from ivqte.numerics.links import normal_density


def bivariate_cdf(a: Floats, b: Floats, rho: Floats) -> Floats:
    """P(U ≤ a, V ≤ b) for standard normals of correlation rho (Owen 1956), to about 1e-16."""
    # The formula divides by each limit, and is continuous at zero.
    a, b = (np.where(limit == 0, 1e-100, limit) for limit in (a, b))
    root = np.sqrt(1 - rho**2)
    wedges = owens_t(a, (b - rho * a) / (a * root)) + owens_t(b, (a - rho * b) / (b * root))
    return np.asarray((ndtr(a) + ndtr(b)) / 2 - wedges - 0.5 * ((a < 0) != (b < 0)))


def log_cdf(a: Floats, b: Floats, rho: Floats) -> tuple[Floats, Floats, Floats]:
    """log Φ₂, with its gradient (3 × n) and Hessian (3 × 3 × n) in (a, b, rho)."""
    rest = 1 - rho**2
    root = np.sqrt(rest)
    probability = np.maximum(bivariate_cdf(a, b, rho), 1e-18)  # below the cdf's own precision
    b_given_a, a_given_b = (b - rho * a) / root, (a - rho * b) / root
    along_a, along_b = normal_density(a) * ndtr(b_given_a), normal_density(b) * ndtr(a_given_b)
    density = normal_density(a) * normal_density(b_given_a) / root
    a_rho, b_rho = -density * a_given_b / root, -density * b_given_a / root
    second = [
        [-a * along_a - rho * density, density, a_rho],
        [density, -b * along_b - rho * density, b_rho],
        [a_rho, b_rho, density * (rho + a_given_b * b_given_a) / rest],
    ]
    gradient = np.array([along_a, along_b, density]) / probability
    hessian = np.array(second) / probability - gradient[:, None] * gradient
    return np.log(probability), gradient, hessian
