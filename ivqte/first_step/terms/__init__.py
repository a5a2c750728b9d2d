"""The columns that a score or a regression is fitted on, and how they are chosen."""
