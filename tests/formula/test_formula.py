import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError
from ivqte.formula import terms
from ivqte.formula.roles import parse
from ivqte.formula.syntax import parse_side, spell

COLUMNS = ["y", "d", "z", "x1", "x2", "w"]


@pytest.mark.parametrize(
    ("formula", "instruments", "covariates", "interactions"),
    [
        ("y ~ d | z + x1 + x2", ["z"], ["x1", "x2"], []),
        ("y ~ d | z", ["z"], [], []),
        ("y ~ d + x1 + x2 | z + x1 + x2", ["z"], ["x1", "x2"], []),
        ("y ~ x2 + d + x1 | x1 + x2 + z", ["z"], ["x2", "x1"], []),
        ("y ~ d + x1:x2 | x2:x1 + z", ["z"], ["x1:x2"], []),
        ("y ~ d + x1 + x2", [], ["x1", "x2"], []),
        ("y ~ d", [], [], []),
        ("y ~ d + d:x1 | z + x1", ["z"], ["x1"], ["d:x1"]),
        ("y ~ d * x1 | z + x1", ["z"], ["x1"], ["d:x1"]),
        ("y ~ d + I(d * x1) + x1", [], ["x1"], ["I(d * x1)"]),
        ("y ~ d + x1 | z + x2 + x1", ["z", "x2"], ["x1"], []),
        ("y ~ 1 + d | 1 + z + x2", ["z", "x2"], [], []),
        ("y ~ d | d + x1", [], ["x1"], []),
        ("y ~ d + x1 | d + x1", [], ["x1"], []),
        ("y ~ d | z:x2 + x1", ["z:x2"], ["x1"], []),
        ("y ~ d | z + . - x2", ["z"], ["x1"], []),
        ("y ~ d | z + (x1 + x2)^2", ["z"], ["x1", "x1:x2", "x2"], []),
        ("y ~ d | z + I(x1^(1 + 1) + 1)", ["z"], ["I(x1 ** (1 + 1) + 1)"], []),
        ("y ~ d | z + I((x1 > 0) | (x2 > 0))", ["z"], ["I((x1 > 0) | (x2 > 0))"], []),
        ("y ~ d |\n z + Q('x1')", ["z"], ["x1"], []),
    ],
)
def test_each_form_assigns_the_roles(formula, instruments, covariates, interactions):
    roles = parse(formula, COLUMNS, reserved={"w"})
    assert (roles.outcome.text, roles.treatment.text) == ("y", "d")
    assert spell(roles.instruments) == instruments
    assert spell(roles.covariates) == covariates
    assert spell(roles.interactions) == interactions


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x2 | d | z", r'"y ~ d \| z \+ x1 \+ x2"'),
        ("y ~ d | z + x1 | x2", r'"y ~ x1 \| x2 \| d ~ z"'),
        ("y ~ d + x1 | z", r'"y ~ d \| z \+ x1"'),
        ("y ~ d + x1 | x1", "no instrument"),
        ("y + w ~ d", "one outcome"),
        ("y ~ d + x1 - 1", "has a constant"),
        ("y ~ .", "covariates only"),
        ("y ~ d + (x1", "brackets"),
        ("y ~ d + x1 +", "cannot be read"),
        ("y ~ d + " + " * ".join(f"v{j}" for j in range(30)), "10,000 terms"),
        (None, "is a string"),
    ],
)
def test_other_forms_are_refused_with_a_remedy(formula, message):
    with pytest.raises(IvqteError, match=message):
        parse(formula, COLUMNS)


def test_the_shortcut_for_numeric_terms_equals_formulaic():
    import formulaic

    frame = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["a", "b"])
    text = "a:b + log(a) + b"
    ours = terms.matrix(parse_side(text).terms, dict(frame.items()), terms.State(), fitting=True)
    theirs = formulaic.Formula(text, _ordering="none").get_model_matrix(frame)
    assert list(ours.names) == list(theirs.columns[1:])
    np.testing.assert_allclose(ours.values, theirs.iloc[:, 1:])
