"""Generated formulas have R's outcome, rows and column space. `oracle.py` says how R answered."""

import gzip
import json
from collections import Counter

import pandas as pd
import pytest

from tests.formula import oracle

RECORD = json.loads(gzip.decompress(oracle.PATH.read_bytes()))
PARTS = 4


@pytest.mark.parametrize("part", range(PARTS))
def test_a_formula_means_what_it_does_in_r_or_says_that_it_may_not(part):
    data, verdicts = pd.DataFrame(RECORD["data"]), Counter()
    for text, answer in list(RECORD["answers"].items())[part::PARTS]:
        try:
            verdicts[oracle.verdict(text, data, answer)] += 1
        except Exception as error:
            pytest.fail(f"{text}: {error}")
    assert verdicts["agrees"] >= 0.8 * verdicts.total()
