"""A program written against the release keeps working, and keeps its numbers."""

import gzip
import json

import numpy as np
import pytest

from tests.released import calls

RECORD = json.loads(gzip.decompress(calls.PATH.read_bytes()))


@pytest.mark.parametrize("name", RECORD["answers"])
def test_a_released_call_gives_the_released_numbers(name):
    found = calls.answers(calls.CALLS[name]())
    for member, expected in RECORD["answers"][name].items():
        own = np.array(found[member])
        if member == "tidy":  # the release gave no p-value and no interval on a mass point
            own.reshape(-1, 6)[np.isnan(expected[1::6]), 3:] = np.nan
        np.testing.assert_allclose(own, expected, rtol=1e-6, atol=1e-9, err_msg=member)


def test_every_released_name_takes_its_released_arguments():
    today = calls.signatures()
    for name, parameters in RECORD["signatures"].items():
        positional = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert all(parameter in today[name] for parameter in parameters), name
