"""Every pickle ever written calls `ivqte.results.storage.restore`, so that name stays."""

from ivqte.results.result import restore

__all__ = ["restore"]
