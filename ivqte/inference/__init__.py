"""From influence functions to covariances, bands and tests."""
