"""Solvers, kernels and weighted distributions: arrays in, arrays out."""
