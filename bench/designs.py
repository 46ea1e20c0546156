"""The papers' simulation designs, each as a model, its true parameters and a design."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmjax as jm

ILLNESS_DEATH = [(0, 1), (0, 2), (1, 2)]


class Scenario(NamedTuple):
    model: jm.Model
    truth: dict[str, float]
    design: Callable[[Any], jm.Design]
    options: dict[str, Any]  # for the simulator
    fitted: jm.Model


def named(owner: str, terms: list[str], values: Any) -> dict[str, float]:
    return {f"{owner}:{term}": float(value) for term, value in zip(terms, values, strict=True)}


def covariance(marker: str, effects: list[str], matrix: Any) -> dict[str, float]:
    return {
        f"{marker}:var({b})" if i == j else f"{marker}:cov({a}, {b})": matrix[i][j]
        for i, b in enumerate(effects)
        for j, a in enumerate(effects[: i + 1])
    }


def spline(owner: str, values: Any) -> dict[str, float]:
    return named(owner, [f"baseline[{k}]" for k in range(len(values))], values)


def ferrer(size: int = 1500) -> Scenario:
    """Ferrer et al., section 4, with the true values of their Table 4."""
    marker = jm.Marker("y ~ t * X", random="~ t")

    def model(baseline: jm.BSpline) -> jm.Model:
        hazard = jm.Hazard("~ X", baseline, ["value", "slope"])
        return jm.Model(marker, dict.fromkeys(ILLNESS_DEATH, hazard))

    truth = named("y", ["Intercept", "X", "t", "t:X"], [-0.793, 0.543, -0.096, 0.027])
    truth |= {"y:sigma": float(np.exp(-0.737))}
    truth |= covariance("y", ["Intercept", "t"], [[0.349, -0.041], [-0.041, 0.062]])
    events = {
        "0->1": ([0.281, 0.925, 1.344], [-9.2, -3.5, -5.0, -3.9, -3.5, -2.5, -2.0]),
        "0->2": ([0.023, 0.297, -1.096], [-9.86, -4.472, -5.128, -3.486, -2.457, -0.989, -0.715]),
        "1->2": ([-0.169, 0.071, 0.009], [-2.527, -2.17, -2.492, -2.156, -1.228, -0.955, -0.161]),
    }
    for owner, (effects, baseline) in events.items():
        truth |= named(owner, ["X", "value(y)", "slope(y)"], effects) | spline(owner, baseline)

    def design(key: Any) -> jm.Design:
        first, second = jax.random.split(key)
        x = 2.04 + np.sqrt(0.5) * jax.random.normal(first, (size,))
        stop = jax.random.uniform(second, (size,), minval=1, maxval=25)
        return jm.Design(jnp.arange(50) / 3, stop, {"X": x})

    true = jm.BSpline([4.12, 7.455, 10.908], boundary=[0.004, 18.201])
    return Scenario(
        model(true), truth, design, dict(time="t", visits="first"), model(jm.BSpline(3))
    )


def ferrer_application(size: int = 1474) -> Scenario:
    """Ferrer et al., section 5.2, with the estimates of their Table 3 and made-up baselines."""
    drop = "I((1 + t)^-1.2 - 1)"
    stages, grades = ["stage[T.2]", "stage[T.3-4]"], ["gleason[T.7]", "gleason[T.8-10]"]
    marker = jm.Marker(
        f"y ~ psa + cohort + {drop} + t + {drop}:(psa + stage + cohort)"
        " + t:(psa + stage + gleason + cohort)",
        random=f"~ t + {drop}",
    )
    truth = named("y", ["Intercept", "psa", "cohort", drop, "t"], [-0.26, 0.8, -0.01, 0.71, -0.24])
    early, late = ["psa", *stages, "cohort"], ["psa", *stages, *grades, "cohort"]
    truth |= named(f"y:{drop}", early, [0.89, 0.38, 0.48, -0.04])
    truth |= named("y:t", late, [0.19, 0.14, 0.26, 0.07, 0.22, -0.06]) | {"y:sigma": 0.27}
    matrix = [[0.37, 0.01, 0.35], [0.01, 0.14, 0.25], [0.35, 0.25, 1.68]]
    truth |= covariance("y", ["Intercept", "t", drop], matrix)
    shared = [
        ("psa", ["02"], [0.34]),
        ("psa", ["04"], [0.27]),
        ("psa", ["13", "14", "23", "24", "34"], [-0.24]),
        ("stage", ["01", "03", "23"], [0.91, 0.73]),
        ("stage", ["12", "14", "34"], [-0.04, 0.38]),
        ("gleason", ["03", "23"], [0.97, 0.09]),
        ("cohort", ["01", "14", "24", "34"], [-0.42]),
        ("cohort", ["13", "23"], [0.89]),
    ]
    links = {
        "01": (0.37, 2.54), "02": (0.51, 3.04), "03": (0.45, 2.43), "04": (-0.17, 1.03),
        "12": (-0.16, 2.01), "13": (-0.41, 3.18), "14": (0.10, -0.20), "23": (-0.15, 0.97),
        "24": (0.04, 0.29), "34": (0.04, -0.79),
    }  # fmt: skip
    owner = {move: f"{move[0]}->{move[1]}" for move in links}
    tie = [["1->2:Intercept", "1->3:Intercept"]]
    for column, moves, values in shared:
        terms = {"stage": stages, "gleason": grades}.get(column, [column])
        truth |= named(owner[moves[0]], terms, values)
        tie += [[f"{owner[move]}:{term}" for move in moves] for term in terms if len(moves) > 1]
    follows = {"02": (0, 1), "12": (0, 1), "13": (0, 3), "23": (0, 3), "24": (1, 4)}
    hazards = {}
    for move, values in links.items():
        truth |= named(owner[move], ["value(y)", "slope(y)"], values)
        own = jm.BSpline([4, 7, 10], boundary=[0, 16])
        hazards[int(move[0]), int(move[1])] = jm.Hazard(
            "~ " + " + ".join(column for column, moves, _ in shared if move in moves),
            jm.Proportional(follows[move]) if move in follows else own,
            ["value", "slope"],
            strata="cohort" if move == "04" else None,
        )
    truth |= {"1->2:Intercept": 3.6, "2->3:Intercept": 3.0}
    shape = np.array([-0.3, 0.0, 0.2, 0.0, -0.1, -0.1, 0.0])
    for move, level in {"01": -6.4, "03": -7.6, "14": -2.6, "34": -0.9}.items():
        truth |= spline(owner[move], level + shape)
    for cohort, level in {-1: -4.0, 1: -4.4}.items():
        stratum = spline("0->4", level + np.linspace(-0.3, 1.6, 7))
        truth |= {f"{name}[cohort={cohort}]": value for name, value in stratum.items()}

    def design(key: Any) -> jm.Design:
        keys = jax.random.split(key, 5)
        covariates = {
            "psa": 2.1 + 0.7 * jax.random.normal(keys[0], (size,)),
            "stage": jax.random.choice(keys[1], 3, (size,), p=jnp.array([0.37, 0.52, 0.11])),
            "gleason": jax.random.choice(keys[2], 3, (size,), p=jnp.array([0.70, 0.24, 0.06])),
            "cohort": 2 * jax.random.bernoulli(keys[3], 0.43, (size,)) - 1,
        }
        stop = jax.random.uniform(keys[4], (size,), minval=6, maxval=16)
        return jm.Design(0.1 + 0.7 * jnp.arange(23), stop, covariates)

    model = jm.Model(marker, hazards, tie=tie, hold={"0->2:Intercept": 0, "2->4:Intercept": 0})
    levels = {"stage": ["1", "2", "3-4"], "gleason": ["2-6", "7", "8-10"]}
    return Scenario(model, truth, design, dict(time="t", visits="first", levels=levels), model)


def laplante(size: int = 1000) -> Scenario:
    """Laplante et al., section 7, where the baselines are held at their true values."""
    effects = ["Intercept", "minimum(t, 6)", "maximum(t - 6, 0)"]
    terms = " + ".join(effects[1:])
    hazard = jm.Hazard("~ x", jm.Exponential(), ["value", "slope"], clock="reset")
    rates = {"0->1": 0.1, "0->2": 0.01, "1->2": 0.2}
    model = jm.Model(
        jm.Marker(f"y ~ {terms}", random=f"~ {terms}", covariance="diagonal"),
        dict.fromkeys(ILLNESS_DEATH, hazard),
        hold={f"{owner}:Intercept": float(np.log(rate)) for owner, rate in rates.items()},
    )
    truth = named("y", [*effects, "sigma"], [2.5, -1.3, 0.2, np.sqrt(1.7)])
    truth |= named("y", [f"var({effect})" for effect in effects], [0.6, 0.2, 0.3])
    for owner, values in zip(
        rates, [[-1.3, -0.5, -3], [-0.9, -1, -5], [-0.7, 0, -1.2]], strict=True
    ):
        truth |= named(owner, ["x", "value(y)", "slope(y)"], values)

    def design(key: Any) -> jm.Design:
        keys = jax.random.split(key, 3)
        gap = 0.7 * 15 / 20  # the least time between visits
        slack = jnp.sort(jax.random.uniform(keys[0], (size, 20)), 1) * (15 - 19 * gap)
        stop = jax.random.uniform(keys[1], (size,), minval=10, maxval=15)
        return jm.Design(
            slack + gap * jnp.arange(20), stop, {"x": jax.random.normal(keys[2], (size,))}
        )

    return Scenario(model, truth, design, dict(time="t", visits="censoring"), model)


JMFIT_COVARIATES = ["therapy", "race", "gender", "age", "karnofsky", "stage", "bf"]


def jmfit(size: int = 400) -> Scenario:
    """Zhang et al., section 4.2: SPM2L with one piece."""
    terms = " + ".join(JMFIT_COVARIATES)
    model = jm.Model(
        jm.Marker(f"y ~ t + {terms}", random="~ t"),
        jm.Hazard(f"~ {terms}", jm.Exponential(), jm.Effects(mean=True)),
    )
    truth = named("y", ["Intercept", "t", "sigma"], [0.62, 0.04, 0.54])
    truth |= named("y", JMFIT_COVARIATES, [-0.11, -0.10, -0.18, -0.06, -0.58, -0.09, 0.10])
    truth |= covariance("y", ["Intercept", "t"], [[0.62, -0.04], [-0.04, 0.06]])
    truth |= named("event", JMFIT_COVARIATES, [-0.36, 0.15, 0.04, -0.003, -0.33, -0.38, -0.07])
    links = ["Intercept", "coefficient(y, Intercept)", "coefficient(y, t)"]
    truth |= named("event", links, [-1.67, 0.26, 1.17])

    def design(key: Any) -> jm.Design:
        first, second = jax.random.split(key)
        chances = jnp.array([0.49, 0.92, 0.81, 0.49, 0.38, 0.56, 0.74])
        x = jax.random.bernoulli(first, chances[:, None], (7, size))
        stop = 50 * jax.random.exponential(second, (size,))
        return jm.Design(
            21 * jnp.arange(7) / 30.4375, stop, dict(zip(JMFIT_COVARIATES, x, strict=True))
        )

    return Scenario(model, truth, design, dict(time="t", visits="all"), model)


class Plateau(jm.Baseline):
    """The subdistribution hazard of the incidence p (1 - exp(-rate t))."""

    def parameters(self, rate: float) -> dict[str, Any]:
        return {"p": jm.Probability(), "rate": jm.Positive(rate), "shift": jm.Real()}

    def log_hazard(self, params: Any, t: Any) -> Any:
        p, rate = params["p"], params["rate"]
        return params["shift"] + jnp.log(p * rate) - rate * t - jnp.log1p(p * jnp.expm1(-rate * t))


CD4_EFFECTS = ["Intercept", "minimum(t, 1)", "I(maximum(minimum(t, 5), 1) - 1)"]
CD4_LATE = "I(maximum(t, 5) - 5)"
CD4_KNOTS = {1: [0.936, 3.468], 2: [1.255, 3.121, 5.918]}


def incidence_model(c: float, baselines: Any = None, misclassified: bool = True) -> jm.Model:
    random = " + ".join(CD4_EFFECTS[1:])
    baselines = baselines or {
        k: jm.BSpline(knots, boundary=[0, 10]) for k, knots in CD4_KNOTS.items()
    }
    return jm.Model(
        jm.Marker(f"y ~ {random} + {CD4_LATE}", random=f"~ {random}"),
        {cause: jm.Incidence("~ group", baseline, c=c) for cause, baseline in baselines.items()},
        misclassification=jm.Misclassification("verified") if misclassified else None,
    )


def thomadakis(c: float = 0, size: int = 2000) -> Scenario:
    """Thomadakis et al., section 5: scenario SPM-1 at c = 0, and SPM-2 at c = 1."""
    truth = named("y", [*CD4_EFFECTS, CD4_LATE, "sigma"], [12.85, 6.03, 0.77, 0, np.sqrt(8.14)])
    matrix = [[25.09, -5.08, -2.65], [-5.08, 10.18, 1.09], [-2.65, 1.09, 0.85]]
    truth |= covariance("y", CD4_EFFECTS, matrix)
    terms = ["p", "rate", "group", "value(y)", "shift"]  # the marker enters as m(t) - 7
    truth |= named("1", terms, [0.62, 0.25, 0.15, -0.16, 7 * 0.16])
    truth |= named("2", terms, [0.70, 0.13, -0.15, -0.02, 7 * 0.02])
    correct = [f"P(reported {cause} | true {cause})" for cause in (1, 2)]
    truth |= named("misclassification", correct, [0.75, 0.90])

    def design(key: Any) -> jm.Design:
        keys = jax.random.split(key, 3)
        stop = jnp.minimum(jax.random.exponential(keys[0], (size,)) / 0.025, 10)
        group = jax.random.bernoulli(keys[1], 0.5, (size,))
        verified = jax.random.bernoulli(keys[2], 0.15, (size,))
        return jm.Design(jnp.arange(21) / 2, stop, {"group": group}, verified=verified)

    model = incidence_model(c, {1: Plateau(), 2: Plateau()})
    return Scenario(model, truth, design, dict(time="t"), incidence_model(c))


def cif_priors() -> dict[str, Any]:
    """The paper's. Its Beta(1, 1) for the classification probabilities is the default."""
    fixed = [f"y:{term}" for term in (*CD4_EFFECTS, CD4_LATE)]
    return dict.fromkeys([*fixed, "1:*", "2:*"], jm.Normal(0, 10)) | {
        "y:sigma": jm.Gamma(0.01, 0.01, on="precision"),
        "y:var(*)": jm.InverseWishart(3, np.diag([75, 15, 15])),
    }
