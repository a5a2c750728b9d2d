"""Every pickle calls these functions by their names here, so this module never moves."""

import copyreg
from typing import Any

from ivqte.base.guesses import NoKeywordError, NoMemberError
from ivqte.base.storable import restore_object
from ivqte.results.distributions import restore_distributions
from ivqte.results.result import restore
from ivqte.results.several import restore_several

__all__ = ["restore", "restore_distributions", "restore_error", "restore_object", "restore_several"]

_PRIVATE_ERRORS: dict[str, type] = {"member": NoMemberError, "keyword": NoKeywordError}


def restore_error(kind: str, *args: Any) -> Any:
    """Open a stored error whose class is not public."""
    return _PRIVATE_ERRORS[kind](*args)


copyreg.pickle(NoMemberError, lambda error: (restore_error, ("member", *error.args), vars(error)))
copyreg.pickle(NoKeywordError, lambda error: (restore_error, ("keyword", *error.args), vars(error)))
