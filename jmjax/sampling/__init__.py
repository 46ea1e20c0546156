"""Draws of the parameters, by Markov chains or from a normal approximation."""
