import numpy as np
import pytest

from benchmarks.designs import move
from ivqte import IvqteError, ivqte
from ivqte.base import limits
from tests.support import IV, NO_IV, draw


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        (IV, {}),
        (IV, {"method": "kappa"}),
        (IV, {"method": "matching"}),
        (NO_IV, {"counterfactual": move}),
    ],
)
def test_too_many_quantiles_for_the_memory_are_refused_with_the_size(
    formula, keywords, monkeypatch
):
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**9)
    with pytest.raises(
        IvqteError, match=r"would need about [\d.,]+ GB of memory, and 1.0 GB is free.*fewer"
    ):
        ivqte(formula, draw(), quantiles=np.linspace(0.1, 0.9, 20_000), **keywords)


def test_the_free_memory_is_read_from_the_system():
    assert 10**7 < limits.available_bytes() < 10**15
