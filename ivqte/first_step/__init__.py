"""What is fitted before the effect: scores and outcome regressions, and their checks."""
