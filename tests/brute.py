"""Likelihoods by brute force in NumPy, written apart from the package."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def grid(covariance, points=161, reach=7.0):
    """A fine, even grid over the effects' prior, and the log of each point's mass."""
    covariance = np.atleast_2d(covariance)
    axis = np.linspace(-reach, reach, points)
    z = np.stack(np.meshgrid(*[axis] * len(covariance), indexing="ij"), -1).reshape(
        -1, len(covariance)
    )
    mass = multivariate_normal(np.zeros(len(covariance))).logpdf(z)
    return z @ np.linalg.cholesky(covariance).T, mass + len(covariance) * np.log(axis[1] - axis[0])


def integral(function, start, stop, breaks=(), points=40):
    """Of `function(t)`, [effects, times], with nodes crowded towards each piece's left end."""
    x, w = np.polynomial.legendre.leggauss(points)
    x, w = ((x + 1) / 2) ** 4, 2 * w * ((x + 1) / 2) ** 3
    edges = [start, *sorted(b for b in breaks if start < b < stop), stop]
    return sum(
        (function(a + (b - a) * x) * w).sum(-1) * (b - a)
        for a, b in zip(edges, edges[1:], strict=False)
        if b > a
    )


def normal(y, mean, sigma):
    return (-0.5 * ((y - mean) / sigma) ** 2 - np.log(sigma) - 0.5 * np.log(2 * np.pi)).sum(-1)


def history(spells, hazards, breaks=()):
    """The log density of a subject's spells. `hazards[source, target](t, row)` is a log hazard."""
    total = 0.0
    for row in spells.itertuples():
        for (source, target), log_hazard in hazards.items():
            if source == row.state:
                cuts = breaks(row) if callable(breaks) else breaks
                total -= integral(
                    lambda t, f=log_hazard, r=row: np.exp(f(t, r)), row.start, row.stop, cuts
                )
                if target == row.status:
                    total = total + log_hazard(np.array([row.stop]), row)[..., 0]
    return total


def marginal(log_density, mass):
    return logsumexp(log_density + mass)


def poisson_regression(design, events, exposure):
    """Estimates, standard errors and the survival log-likelihood, by Newton's method."""
    beta = np.linalg.lstsq(design, np.full(len(events), np.log(events.sum() / exposure.sum())))[0]
    for _ in range(200):
        mean = exposure * np.exp(design @ beta)
        information = design.T * mean @ design
        step = np.linalg.solve(information, design.T @ (events - mean))
        beta = beta + step / max(1, np.abs(design @ step).max())
    return beta, np.sqrt(np.diag(np.linalg.inv(information))), events @ design @ beta - mean.sum()
