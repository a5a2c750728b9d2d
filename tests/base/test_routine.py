"""What is routine and handled is a note, and what several fits share is raised once."""

import numpy as np
import pytest

from ivqte import IvqteWarning, datasets, ivate, ivqte
from tests.support import NO_IV, draw


def test_a_mass_point_with_its_interval_is_a_note_of_the_same_kind():
    fit = ivqte("nettfa ~ p401k | e401k + inc + age + marr + fsize", datasets.load("k401k"))
    assert not fit.warnings
    assert "mass_point" in {finding.kind for finding in fit.findings}


def test_rows_without_a_treatment_are_no_loss_and_rows_without_a_covariate_are():
    data = draw(instrument=False)
    half = data.index % 2 == 0
    assert not ivate(NO_IV, data.assign(d=data.d.where(half))).warnings
    assert "missing values" in ivate(NO_IV, data.assign(x1=data.x1.where(half))).warnings[0]


@pytest.mark.parametrize(
    ("labels", "warns"),
    [(("nonsmoker", "smoker"), False), (("not union", "union"), False), (("blue", "red"), True)],
)
def test_a_label_and_its_negation_leave_no_doubt(labels, warns):
    data = draw(instrument=False)
    fit = ivate(NO_IV, data.assign(d=np.array(labels)[data.d.astype(int)]))
    assert bool(fit.warnings) == warns
    assert fit.params["d"] == ivate(NO_IV, data).params["d"]


def test_several_fits_raise_a_shared_warning_once():
    data = draw(instrument=False).assign(y2=lambda rows: -rows.y, town=lambda r: r.index % 8)
    with pytest.warns(IvqteWarning) as raised:
        fits = ivate("y + y2 ~ d + x1", data, cluster="town")
    assert [str(each.message) for each in raised] == [f"For every fit: {fits['y'].warnings[0]}"]
    assert fits["y2"].warnings == fits["y"].warnings
