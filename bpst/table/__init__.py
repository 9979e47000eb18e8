"""Conversion of user input to validated observations: frames, formulas and projection."""
