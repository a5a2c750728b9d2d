"""One file for each estimator, and the types of their keywords and estimates."""
