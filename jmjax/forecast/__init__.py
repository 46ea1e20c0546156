"""Probabilities and paths after a landmark. No pandas."""
