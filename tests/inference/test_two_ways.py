import numpy as np
import pandas as pd
import pytest

from ivqte import ivate
from tests.support import note


def checkerboard(common):
    """Errors that cancel within every firm and year, and so within neither's cells."""
    firm, year, d = np.indices((6, 6, 2)).reshape(3, -1)
    noise = np.random.default_rng(0).normal(size=len(d))
    y = d * ((-1.0) ** (firm + year) + common * (firm + year)) + 0.1 * noise
    return pd.DataFrame({"firm": firm, "year": year, "d": d, "y": y})


@pytest.mark.parametrize("vcov", ["analytic", "auto"])
def test_a_one_way_error_that_stands_in_is_noted(vcov):
    def fit(cluster, common=0):
        return ivate("y ~ d", checkerboard(common), "ols", cluster=cluster, vcov=vcov)

    both = fit(["firm", "year"])
    assert both.std_errors["d"] == pytest.approx(
        max(fit(w).std_errors["d"] for w in ("firm", "year"))
    )
    assert "two-way variance of d was not positive" in note(both)
    assert "variance of d" not in note(fit(["firm", "year"], common=1))
