"""The structural choices of a fit without options. Start at ``policy.py``."""
