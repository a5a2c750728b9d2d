"""Outcome regressions within each arm, and their common support."""
