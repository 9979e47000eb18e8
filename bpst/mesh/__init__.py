"""Triangulations and point location. Import from ``bpst``."""
