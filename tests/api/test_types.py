"""The overloads that an editor reads take the keywords that the entry points do."""

import inspect
from typing import get_type_hints

import pytest

from ivqte import ivate, ivqte
from ivqte.api import entry_points


@pytest.mark.parametrize(
    ("function", "keywords"), [(ivqte, entry_points._OfQuantiles), (ivate, entry_points._OfMeans)]
)
def test_the_overloads_have_every_keyword_with_its_type(function, keywords):
    taken, types = inspect.signature(function).parameters.values(), get_type_hints(function)
    named = [p.name for p in taken if p.kind is p.KEYWORD_ONLY and p.name != "by"]
    assert get_type_hints(keywords) == {name: types[name] for name in named}
