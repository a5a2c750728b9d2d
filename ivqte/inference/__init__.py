"""Bands, tests, margins and the bootstrap."""
