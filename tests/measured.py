"""PBC markers of each family, and their joint likelihood by brute force with SciPy's densities."""

import brute
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp

import jmjax as jm


def tables(size=312):
    visits, patients = jm.datasets.pbc()
    signs = visits[["ascites", "hepato", "spiders"]].astype(float)
    excess = np.maximum(visits.bili - 0.5, 0)
    visits = visits.assign(
        grade=pd.Categorical.from_codes(visits.stage.astype(int) - 1, [*"ABCD"], ordered=True),
        signs=signs.sum(axis=1, min_count=1),
        examined=signs.count(axis=1),
        share=visits.albumin / 8.5,
        excess=excess,
        units=np.round(2 * excess) * (visits.index % 7 > 0),
        limited=np.log(visits.bili.clip(0.8, 15)),
        clipped=visits.bili.clip(0.8, 15),
        side=1 * (visits.bili >= 15) - 1 * (visits.bili <= 0.8),
        log_bili=np.log(visits.bili),
    )
    return visits[visits.id <= size], patients[patients.id <= size]


def data(visits, patients):
    return jm.Data(visits, patients, id="id", time="year", stop="years", status="died")


def _ordinal(p, v, m):
    cuts = np.array([-np.inf, *(x for name, x in p.items() if "cut" in name), np.inf])
    y = v.grade.cat.codes.to_numpy()
    return np.log(expit(cuts[y + 1] - m) - expit(cuts[y] - m))


def _inflated(p, y, logs):
    return np.log((y == 0) * p["zero"] + (1 - p["zero"]) * np.exp(logs))


def _censored(law, y, side):
    return np.select([side < 0, side > 0], [law.logcdf(y), law.logsf(y)], law.logpdf(y))


def _gamma(p, m):
    return stats.gamma(p["shape"], scale=np.exp(m) / p["shape"])


def _negative_binomial(p, m):
    return stats.nbinom(p["size"], p["size"] / (p["size"] + np.exp(m)))


# Each kind's response, its marker's options, and its log density from (params, visits, predictor).
KINDS = {
    "ordinal": ("grade", dict(family="ordinal"), _ordinal),
    "binomial": (
        "signs",
        dict(family=jm.Binomial("examined")),
        lambda p, v, m: stats.binom.logpmf(v.signs, v.examined, expit(m)),
    ),
    "beta": (
        "share",
        dict(family="beta"),
        lambda p, v, m: stats.beta.logpdf(
            v.share, p["precision"] * expit(m), p["precision"] * expit(-m)
        ),
    ),
    "gamma": ("bili", dict(family="gamma"), lambda p, v, m: _gamma(p, m).logpdf(v.bili)),
    "zero-inflated-poisson": (
        "units",
        dict(family="zero-inflated-poisson"),
        lambda p, v, m: _inflated(p, v.units.to_numpy(), stats.poisson.logpmf(v.units, np.exp(m))),
    ),
    "zero-inflated-negative-binomial": (
        "units",
        dict(family="zero-inflated-negative-binomial"),
        lambda p, v, m: _inflated(p, v.units.to_numpy(), _negative_binomial(p, m).logpmf(v.units)),
    ),
    "two-part": (
        "excess",
        dict(family="two-part"),
        lambda p, v, m: _inflated(
            p, v.excess.to_numpy(), stats.lognorm.logpdf(v.excess, p["sigma"], scale=np.exp(m))
        ),
    ),
    "censored": (
        "limited",
        dict(censoring="side"),
        lambda p, v, m: _censored(stats.norm(m, p["sigma"]), v.limited, v.side.to_numpy()),
    ),
    "censored gamma": (
        "clipped",
        dict(family="gamma", censoring="side"),
        lambda p, v, m: _censored(_gamma(p, m), v.clipped, v.side.to_numpy()),
    ),
    "location-scale": (
        "log_bili",
        dict(predictors={"sigma": jm.Predictor("~ year", "~ 1")}),
        lambda p, v, m: stats.norm.logpdf(v.log_bili, m, p["sigma"]),
    ),
}


def model(kind, random="~ 1"):
    """A location-scale marker has its second effect in its SD."""
    response, options, _ = KINDS[kind]
    scaled = "predictors" in options
    marker = jm.Marker(f"{response} ~ year", "~ 1" if scaled else random, name="y", **options)
    links = [jm.Value(), jm.Value(of="sigma")][: 1 + scaled]
    return jm.Model(marker, jm.Hazard("~ age", jm.Exponential(), links))


def log_likelihood(kind, params, visits, patients):
    """On an even grid over the prior, and then on another over where that found the posterior."""
    response, _, log_density = KINDS[kind]
    own = {name[2:]: x for name, x in params.items() if name.startswith("y:")}
    entries = [x for name, x in params.items() if "var(" in name or "cov(" in name]
    if scaled := "y.sigma:year" in params:
        entries = [entries[0], entries[2], entries[1]]
    prior = np.array(entries)[[[0, 1], [1, 2]]] if entries[1:] else np.array([entries])

    def log_joint(b, seen, patient):
        second = b[:, -1:] * (len(prior) - 1)
        start = own.get("Intercept", 0) + b[:, :1]
        slope = own["year"] + second * (not scaled)
        level = params["event:Intercept"] + params["event:age"] * patient.age
        level, trend = level + params["event:value(y)"] * start, params["event:value(y)"] * slope
        t, p = seen.year.to_numpy(), dict(own)
        if scaled:
            log_sd, link = params["y.sigma:Intercept"] + second, params["event:value(y.sigma)"]
            p["sigma"] = np.exp(log_sd + params["y.sigma:year"] * t)
            level, trend = level + link * log_sd, trend + link * params["y.sigma:year"]
        event = patient.died * (level + trend * patient.years)
        event -= np.exp(level) * np.expm1(trend * patient.years) / trend
        return np.nan_to_num(
            log_density(p, seen, start + slope * t).sum(1) + event[:, 0], nan=-np.inf
        )

    total, law = 0.0, stats.multivariate_normal(np.zeros(len(prior)), prior)
    for patient in patients.itertuples():
        seen = visits[visits.id == patient.id].dropna(subset=response)
        mean, covariance = 0, prior
        for _ in range(3):
            steps, mass = brute.grid(covariance, 45 if len(prior) > 1 else 201)
            mass -= stats.multivariate_normal(np.zeros(len(prior)), covariance).logpdf(steps)
            with np.errstate(all="ignore"):
                logs = log_joint(b := mean + steps, seen, patient) + law.logpdf(b) + mass
            shares = np.exp(logs - logsumexp(logs))
            mean = shares @ b
            covariance = 1.3 * (b - mean).T * shares @ (b - mean) + 0.005 * covariance
        total += logsumexp(logs)
    return total
