import copy
import dataclasses
import gzip
import io
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, Kernel, Logit, ivate
from ivqte.base.storable import FORMAT
from ivqte.results import storage
from tests.results import stored_objects
from tests.support import NO_IV, draw


@pytest.fixture(scope="module")
def everything():
    return stored_objects.everything()


def assert_same(found, expected):
    if isinstance(expected, str):
        assert found == expected
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_no_pickle_names_pandas_or_a_module_that_might_move(everything):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(everything))).load()
    named = {module for module in modules if module.startswith(("ivqte", "pandas"))}
    assert named == {"ivqte", "ivqte.datasets", "ivqte.results.storage"}


@pytest.mark.parametrize("version", range(3, FORMAT + 1))
def test_objects_stored_in_every_format_open_whole(version):
    stored = pickle.loads(gzip.decompress(stored_objects.path(version).read_bytes()))
    for label, (content, expected) in stored.items():
        value = pickle.loads(content)
        assert_same(stored_objects.contents(label, value), expected)
        assert repr(value)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_the_same_object(everything, duplicate):
    for value in everything.values():
        again = duplicate(value)
        assert type(again) is type(value)
        assert repr(again) == repr(value)


def test_frames_and_a_spreadsheets_numbers_come_back_exactly(everything):
    again = pickle.loads(pickle.dumps(everything))
    for label in ("description", "compliers"):
        pd.testing.assert_frame_equal(again[label].tidy(), everything[label].tidy())
    for label in (label for label in everything if label.startswith("diagnostics")):
        for name, part in vars(everything[label]).items():
            if isinstance(part, pd.DataFrame):
                pd.testing.assert_frame_equal(getattr(again[label], name), part)
            elif isinstance(part, pd.Series):
                pd.testing.assert_series_equal(getattr(again[label], name), part)
    cells = again["summary"]._layout.rows[0].cells
    assert [cell.value for cell in cells] == everything["result"].params.tolist()
    assert list(again["fits by date"]) == list(everything["fits by date"])


def test_a_first_step_keeps_its_hash_through_joblib(tmp_path):
    step = Kernel(bandwidth=[0.5, 1.0])
    joblib.dump(step, tmp_path / "step")
    again = joblib.load(tmp_path / "step")
    assert again == step
    assert joblib.hash(again) == joblib.hash(step) != joblib.hash(Kernel())


@dataclasses.dataclass(frozen=True)
class Named(Logit):
    name: str = ""


def test_a_users_subclass_stays_itself():
    assert copy.deepcopy(Named("x1", "mine")) == Named("x1", "mine")


def test_a_newer_format_is_refused():
    with pytest.raises(IvqteError, match="Upgrade ivqte"):
        storage.restore_object(FORMAT + 1, "Test", {})


@pytest.mark.parametrize("smoother", [Kernel(), Kernel(log_odds=False)])
def test_the_effect_by_score_does_not_depend_on_a_stored_results_wording(smoother):
    fit = ivate(NO_IV, draw(), "matching", smoother=smoother)
    restore, (version, stored) = fit.__reduce__()
    reworded = restore(version, stored | {"subject": "Other words"})
    pd.testing.assert_frame_equal(reworded.effect_by_score(), fit.effect_by_score())


@pytest.mark.parametrize("formula", ["y ~ d + x1", "y ~ d + x2", NO_IV])
def test_the_effect_by_score_refuses_a_match_on_more_than_the_score(formula):
    fit = ivate(formula, draw(), "matching", match_on=f"propensity + {formula[-2:]}")
    restore, (version, stored) = fit.__reduce__()
    reworded = restore(version, stored | {"subject": "By matching on the propensity score"})
    with pytest.raises(IvqteError, match="score alone"):
        reworded.effect_by_score()
