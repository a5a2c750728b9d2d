"""Long simulations and timings. Run them as modules from the root of a checkout."""
