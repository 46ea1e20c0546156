"""The markers: their trajectories, and the distribution of their measurements."""
