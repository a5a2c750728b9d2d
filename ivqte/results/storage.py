"""Every pickle calls these functions by their names here, so this module never moves."""

from ivqte.base.guesses import restore_error
from ivqte.base.storable import restore_object
from ivqte.results.distributions import restore_distributions
from ivqte.results.result import restore
from ivqte.results.several import restore_several

__all__ = ["restore", "restore_distributions", "restore_error", "restore_object", "restore_several"]
