"""Whatever a user pickled with a release opens whole, and can be stored again."""

import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pytest

from ivqte import former_names, ivqte
from tests.released import pickles

STORED = {
    (release, label): entry
    for release in (1, 2)
    for label, entry in pickle.loads(gzip.decompress(pickles.path(release).read_bytes())).items()
}


def opened(release, label):
    content, _ = STORED[release, label]
    if b"pandas" in content and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("It holds frames that pandas 3 pickled, which an older pandas cannot open.")
    return pickle.loads(content)


@pytest.mark.parametrize(("release", "label"), STORED)
def test_it_opens_whole_and_can_be_stored_again(release, label):
    value, expected = opened(release, label), STORED[release, label][1]
    for each in (value, pickle.loads(pickle.dumps(value))):
        found = pickles.contents(label, each)
        if isinstance(expected, str):
            assert found == expected
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
        assert repr(each)
        assert not hasattr(each, "_repr_html_") or "<table" in each._repr_html_()


@pytest.mark.parametrize("label", pickles.MISPLACED)
def test_intervals_that_were_stored_on_the_wrong_terms_are_repaired_or_removed(label):
    fresh = ivqte(f"{pickles.NO_IV} + C(site)", pickles.tied_rows(), "qr", pickles.MISPLACED[label])
    found = opened(2, f"misplaced ties {label}").conf_int()
    pd.testing.assert_frame_equal(found, fresh.conf_int().loc[found.index], atol=1e-8)
    assert "on the wrong terms" in opened(2, f"misplaced ties {label} without data").warnings[-1]


def test_every_name_in_the_releases_pickles_is_kept_whatever_moves():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    for release, label in STORED:
        opened(release, label)
        Recorder(io.BytesIO(STORED[release, label][0])).load()
    kept = {
        (f"ivqte.{module}", name)
        for table in (former_names._KEPT, former_names._STAND_INS)
        for module, names in table.items()
        for name in names.split()
    }
    assert {(module, name) for module, name in named if module.startswith("ivqte")} <= kept
