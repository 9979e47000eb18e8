"""Estimates, predictions, covariances and tests, computed from the posterior of a fit."""
