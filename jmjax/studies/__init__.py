"""Simulation studies: scenarios, methods, replicates and their performance."""
