"""Maximum likelihood, stochastic gradient and MCMC, for any model."""
