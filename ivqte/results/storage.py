"""Every pickle ever written calls these by their names here, so those stay."""

from ivqte.results.distributions import restore_distributions
from ivqte.results.result import restore
from ivqte.results.several import restore_several

__all__ = ["restore", "restore_distributions", "restore_several"]
