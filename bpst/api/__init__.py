"""The functions and classes that users call. Import them from ``bpst``."""
