"""Parameters: their names, ranges, free coordinates, penalties and priors."""
