"""The other regressions: least squares, two-stage least squares and the bivariate probit."""
