import pytest

from ivqte import IvqteError, ivate, ivqte, table
from tests.support import IV, draw


@pytest.mark.parametrize(
    ("guess", "ours"),
    [
        ({"tau": 0.5}, "quantiles="),
        ({"split": "x2"}, "by="),
        ({"vcov": "HC1"}, 'vcov="robust"'),
        ({"vcov": {"CRV1": "school"}}, "cluster="),
        ({"cov_type": "HC1"}, "vcov="),
        ({"method": "aipw"}, "adjust="),
        ({"target": "att"}, 'target="treated"'),
    ],
    ids=str,
)
def test_another_programs_keyword_gets_our_spelling(guess, ours):
    with pytest.raises(IvqteError, match=ours):
        ivqte(IV, draw(), **guess)


def test_another_programs_member_gets_our_spelling():
    fit = ivate(IV, draw())
    for call, ours in [(lambda: fit.bse, "std_errors"), (lambda: table(fit, keep=["d"]), "rows=")]:
        with pytest.raises(IvqteError, match=ours):
            call()
    assert not hasattr(fit, "bse")


def test_pyfixests_names():
    fit = ivate(IV, draw())
    assert fit.coef().equals(fit.params)
    assert fit.se().equals(fit.std_errors)
    assert fit.confint().equals(fit.conf_int())
    assert fit.formula == IV
