"""Frames and formulas to arrays, and every input check."""
