"""Summaries, plots and files, from plain frames and arrays."""
