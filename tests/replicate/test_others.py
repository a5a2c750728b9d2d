import pandas as pd

from ivqte import ivate
from ivqte.replicate import fm2007, hit1998, hll2018
from ivqte.replicate.comparison import Replication
from ivqte.replicate.published.hll2018 import SIMULATIONS
from tests.support import load


def test_frolich_and_mellys_tables_agree_to_the_printed_digits():
    load("card_full")
    cells = fm2007.run().cells
    assert sum(cell.place[0] == "Table 2" for cell in cells) == 62
    assert [cell for cell in cells if not cell.agrees] == []


def test_matching_recovers_the_nsw_experiment_within_a_standard_error():
    data = pd.concat([load("nsw").query("treat == 1"), load("cps")])
    fit = ivate(f"re78 ~ treat + {hit1998.SCORE}", data, "matching", target="treated")
    assert abs(fit.params["treat"] - 1794) < fit.std_errors["treat"] < 900


def test_hsu_lai_and_lielis_tables_iii_and_iv_agree():
    load("jobcorps"), load("jtpa")
    hll2018.application(replication := Replication(), hll2018.samples())
    cells = replication.cells
    assert len(cells) == 4 * 26 + 16
    assert [cell.place for cell in cells if not cell.agrees] == [
        ("Table IV", "JTPA, females", "Quadratic")
    ]


def test_the_papers_estimator_has_the_published_rimse():
    """One row of Table I. `ivqte replicate hll2018` compares every row of Tables I and II."""
    row = {(200, 200): SIMULATIONS["I"][200, 200]}
    cells = hll2018.simulations(50, {"I": row}).cells
    assert len(cells) == 2
    assert [cell for cell in cells if not cell.agrees] == []
