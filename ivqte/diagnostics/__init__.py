"""Descriptions of the sample, checks of the design, and specification tests."""
