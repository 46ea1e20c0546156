"""The saved-file format: JSON and arrays in a zip, with no code."""
