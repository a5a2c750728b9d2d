"""Abadie's kappa: response functions for compliers, and without an instrument for everyone."""
