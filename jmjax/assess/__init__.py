"""Scores, residuals and checks, as arrays."""
