"""Statistics that are derived from a result: contrasts, margins, bands, tests and the like."""
