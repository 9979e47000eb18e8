"""Sparse factorization, selected inversion and null spaces. Internal; knows no splines."""
