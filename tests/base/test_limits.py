import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.designs import move
from ivqte import IvqteError, IvqteWarning, ivqte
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


def test_a_container_that_is_nearly_full_counts_as_full(tmp_path, monkeypatch):
    for name, text in (("max", 8 * 10**9), ("current", 79 * 10**8), ("stat", "inactive_file 5000")):
        (tmp_path / f"memory.{name}").write_text(f"{text}\n")
    monkeypatch.setattr(limits, "CONTAINER", tmp_path)
    assert limits.available_bytes() == 10**8 + 5000


def test_a_cap_on_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    cap = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda _: (cap, cap))
    assert limits.available_bytes() == pytest.approx(10**8, rel=0.2)


@pytest.mark.parametrize("vcov", ["auto", "bootstrap"])
def test_an_absurd_number_of_draws_is_refused_at_once(vcov):
    with pytest.raises(IvqteError, match="draws=10000000000 would need"):
        ivqte(IV, draw(), vcov=vcov, draws=10**10)


def test_joblibs_multiprocessing_back_end_gives_the_same_draws():
    expected = ivqte(IV, draw(), quantiles=0.5, vcov="bootstrap", draws=6).cov
    with parallel_config("multiprocessing"):
        assert ivqte(IV, draw(), quantiles=0.5, vcov="bootstrap", draws=6, n_jobs=2).cov.equals(
            expected
        )


def test_fits_in_threads_leave_the_process_as_it_was():
    def slow(values):
        time.sleep(0.002)
        warnings.warn("from the user's function", stacklevel=1)
        return values

    def fit(number):
        keywords = {"vcov": "bootstrap", "draws": 3, "subset": "x1 > -9", "context": {"slow": slow}}
        return ivqte("y ~ d + slow(x1) + C(x2)", draw(200 + number), quantiles=0.5, **keywords)

    fit(0)  # libraries add filters of their own as they are imported
    with threadpool_limits(2), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", IvqteWarning)
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(fit, range(24)))
        assert (warnings.filters, threadpool_info()) == before
