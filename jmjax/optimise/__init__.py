"""From a problem to its maximum."""
