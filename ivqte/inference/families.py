"""P-values that allow for the other tests in their family."""

import numpy as np
from scipy.special import ndtri

from ivqte.inference.process import Simulation
from ivqte.numerics.arrays import Floats


def adjusted(p_values: Floats, correlation: Floats, simulation: Simulation) -> dict[str, Floats]:
    """Holm's (1979) and Romano and Wolf's (2005) bound the chance of any false rejection. The q-values of
    Benjamini and Hochberg (1995) bound the expected share of false ones.

    Both step-downs take the tests from the least p-value up. Holm multiplies each by the number that
    remain. Romano and Wolf ask how often the largest of those that remain would be as extreme, under the
    statistics' `correlation`. Each statistic is the normal deviate that has its p-value, so Student's t
    and the intervals on ties carry over.
    """
    from scipy.stats import false_discovery_control

    order = np.argsort(p_values, kind="stable")
    rising = p_values[order]
    bonferroni = np.minimum(rising * np.arange(len(order), 0, -1), 1.0)
    # The draws are made in the family's own order, so that they do not depend on the p-values.
    sizes = np.abs(simulation.normal(correlation))[:, order]
    largest = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
    # It lies between these two, which are far more precise than a simulation of a small p-value.
    as_extreme = np.sum(largest >= -ndtri(rising / 2), axis=0)
    simulated = np.clip((as_extreme + 1) / (len(sizes) + 1), rising, bonferroni)
    stepped = {"p_holm": bonferroni, "p_stepdown": simulated}
    columns = {
        name: np.maximum.accumulate(each)[np.argsort(order)] for name, each in stepped.items()
    }
    return columns | {"q_value": false_discovery_control(p_values)}
