"""From a formula's text to roles, and from its terms to columns."""
