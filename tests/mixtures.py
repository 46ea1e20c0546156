"""Two latent classes on PBC, and each class's likelihood by brute force in NumPy."""

import brute
import numpy as np
from scipy.special import log_softmax, logsumexp

import jmjax as jm

USUAL = ["y:Intercept", "y:year", "event:Intercept"]


def model(vary=USUAL, membership="~ 1", link="value", count=2, **options):
    marker = jm.Marker("log_bili ~ year", "~ year", name="y")
    classes = jm.Classes(count, vary, membership)
    return jm.Model(marker, jm.Hazard("~ age", jm.Exponential(), link), classes=classes, **options)


def of_class(params, k):
    suffix = f"[class={k}]"
    return {n.removesuffix(suffix): x for n, x in params.items() if suffix in n or "[" not in n}


def at_points(p, seen, patient):
    """Points in the effects, the log of the joint density's mass at each, and the cumulative hazard
    there as a function of time."""
    names = "y:var(Intercept)", "y:cov(Intercept, year)", "y:var(year)"
    prior = np.array([p[name] for name in names])[[[0, 1], [1, 2]]]
    t, y = seen.year.to_numpy(), seen.log_bili.to_numpy()
    design = np.column_stack([t**0, t])
    residuals = y - p["y:Intercept"] - p["y:year"] * t
    total = design @ prior @ design.T + p["y:sigma"] ** 2 * np.eye(len(t))
    gain = np.linalg.solve(total, design @ prior).T
    steps, mass = brute.grid(prior - gain @ design @ prior + 1e-12 * np.eye(2), 41)
    b, link = gain @ residuals + steps, p.get("event:value(y)", 0)
    mass = mass - residuals @ np.linalg.solve(total, residuals) / 2
    mass -= np.linalg.slogdet(2 * np.pi * total)[1] / 2
    level = p["event:Intercept"] + p["event:age"] * patient.age
    level, trend = level + link * (p["y:Intercept"] + b[:, 0]), link * (p["y:year"] + b[:, 1])

    def cumulative(t):
        return np.exp(level) * np.expm1((trend + 1e-12) * t) / (trend + 1e-12)

    event = patient.died * (level + trend * patient.years) - cumulative(patient.years)
    return b, mass + event, cumulative


def log_shares(params, patient):
    p = of_class(params, 2)
    return log_softmax([0, p["membership:Intercept"] + p.get("membership:age", 0) * patient.age])


def by_class(params, visits, patients):
    """[patients, classes]: the log of each one's share times its likelihood."""
    return np.array(
        [
            log_shares(params, patient)
            + [
                logsumexp(
                    at_points(of_class(params, k), visits[visits.id == patient.id], patient)[1]
                )
                for k in (1, 2)
            ]
            for patient in patients.itertuples()
        ]
    )


def log_likelihood(params, visits, patients):
    return logsumexp(by_class(params, visits, patients), 1).sum()
