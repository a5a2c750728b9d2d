"""The types that estimators produce: weighted sums, response functions and their covariance."""
