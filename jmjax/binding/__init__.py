"""A model and tables become arrays: formulas, parameters' names, padding and starting values."""
