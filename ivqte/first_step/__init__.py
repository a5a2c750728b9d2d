"""Propensity scores, projections, smoothers and common support."""
