"""Checks that only warn. They run once for a fit, after its estimates."""
