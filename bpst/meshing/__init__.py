"""Mesh generation: reading, repairing, generalizing and triangulating an outline."""
