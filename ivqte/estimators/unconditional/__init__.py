"""Estimators of two whole distributions: weighting, matching and the counterfactual."""
