"""Every estimate stands once, under its own headings, in every arrangement and format."""

from itertools import count, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ivqte import table
from tests.report.reading import READERS, nearest

TERMS = [f"term{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
QUANTILES = st.one_of(st.just({np.nan}), st.sets(st.sampled_from(range(10, 91, 10)), min_size=1))
FITS = st.lists(
    st.tuples(QUANTILES, st.sets(st.integers(0, 3), min_size=1)), min_size=1, max_size=4
)


def frames(fits, panels):
    """In which no two numbers are the same, and each estimate's error is its successor."""
    numbers = count(100, 2)
    return {
        panel: {
            f"fit{j}": pd.DataFrame(
                [
                    (TERMS[term], tau / 100, value := next(numbers), value + 1)
                    for term, tau in product(sorted(terms), sorted(taus))
                ],
                columns=["term", "quantile", "estimate", "std_error"],
            )
            for j, (taus, terms) in enumerate(fits)
        }
        for panel in panels
    }


def assert_in_place(given, shown, path, rows):
    shown.save(path)
    lines = READERS[path.suffix[1:]](path)
    cells = [(t.replace(",", ""), i, at) for i, line in enumerate(lines) for t, at in line[1:]]
    for panel, fits in given.items():
        for name, frame in fits.items():
            for term, tau, estimate, error in frame.itertuples(index=False):
                found = [(i, at) for text, i, at in cells if text == str(estimate)]
                assert len(found) == (term in rows)
                for i, at in found:
                    assert nearest(lines, i, at, r"term[a-z]") == term
                    assert nearest(lines, i, at, r"fit\d") == name
                    assert len(given) == 1 or nearest(lines, i, at, r"panel[AB]") == panel
                    assert np.isnan(tau) or nearest(lines, i, at, r"0\.\d0") == f"{tau:.2f}"
                    below = [t for t, j, own in cells if j == i + 1 and set(own) & set(at)]
                    assert below == [f"({error})"]


@pytest.mark.parametrize("extension", READERS)
@pytest.mark.parametrize("down", ["terms", "quantiles", "fits"])
@settings(
    max_examples=10,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(fits=FITS, has_panels=st.booleans(), data=st.data())
def test_every_requested_estimate_is_in_its_cell(down, extension, tmp_path, fits, has_panels, data):
    given = frames(fits, ["panelA", "panelB"][: 1 + has_panels])
    terms = sorted({TERMS[term] for _, own in fits for term in own})
    rows = data.draw(st.none() | st.lists(st.sampled_from(terms), min_size=1, unique=True))
    shown = table(given if has_panels else given["panelA"], rows=rows, down=down, digits=0)
    assert_in_place(given, shown, tmp_path / f"t.{extension}", rows or terms)


def test_a_long_table_runs_over_pages_with_its_headings(tmp_path):
    given = frames([({10, 50, 90}, range(26)), ({np.nan}, range(20))], ["panelA"])
    shown = table(given["panelA"], digits=0, title="Long")
    assert_in_place(given, shown, tmp_path / "t.tex", TERMS)
    first, second = shown.to_latex("tab:long").split(r"\begin{table}")[1:]
    assert [("caption" in t, "label" in t, "fit0" in t, "Note" in t) for t in (first, second)] == [
        (True, True, True, False),
        (False, False, True, True),
    ]
