"""Propensity scores, and the weights that they give."""
