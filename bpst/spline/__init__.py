"""Spline spaces and the surfaces in them. Import from ``bpst``."""
