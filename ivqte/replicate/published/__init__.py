"""The published values, as printed. They are only ever compared with, never used to compute."""
