"""One pass over the subjects: their log-likelihoods, scores and information."""
