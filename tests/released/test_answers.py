"""A program written against a release keeps working, and keeps its numbers."""

import gzip
import json
import re

import numpy as np
import pytest

from tests.released import calls, calls_2

FIRST, SECOND = (json.loads(gzip.decompress(each.PATH.read_bytes())) for each in (calls, calls_2))
# The calls, and their members, whose numbers docs/upgrading.md lists as corrected.
CORRECTED = [
    ("^ivqte-(kappa|ivqr|qr)-.* two ways", "cov|band uniform|test (no_effect|constant)|contrast"),
    (" (two ways|two factors|zeros|count)$|^ivqte-qr-noiv jackknife", "contrast of terms"),
    ("probit.* two ways", "margins"),
]


@pytest.mark.parametrize("name", FIRST["answers"])
def test_a_call_gives_the_first_releases_numbers(name):
    found = calls.answers(calls.CALLS[name]())
    for member, expected in FIRST["answers"][name].items():
        own = np.array(found[member])
        if member == "tidy":  # the release gave no p-value and no interval on a mass point
            own.reshape(-1, 6)[np.isnan(expected[1::6]), 3:] = np.nan
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-9, err_msg=member)


@pytest.mark.parametrize("name", SECOND["answers"])
def test_a_call_gives_the_second_releases_numbers(name):
    found = calls_2.answers(calls_2.CALLS[name]())
    for member, columns in SECOND["answers"][name].items():
        if any(
            re.search(calls, name) and re.match(members, member) for calls, members in CORRECTED
        ):
            continue
        for column, expected in columns.items():
            np.testing.assert_allclose(
                found[member][column], expected, 1e-6, 1e-9, err_msg=f"{member}: {column}"
            )


@pytest.mark.parametrize("record", [FIRST, SECOND], ids=["first", "second"])
def test_every_released_name_takes_its_released_arguments(record):
    today = calls_2.signatures()
    for name, parameters in record["signatures"].items():
        positional = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert all(parameter in today[name] for parameter in parameters), name


def test_every_released_option_of_the_command_line_remains():
    assert set(SECOND["flags"]) <= set(calls_2.flags())
