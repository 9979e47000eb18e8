"""Residuals, model checks and cross-validation."""
