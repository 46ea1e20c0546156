"""What a study asks of every method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmjax.api.arguments import check_chains, check_times
from jmjax.model.options import choose
from jmjax.optimise.settings import Settings
from jmjax.report.estimates import check_level
from jmjax.sampling.mcmc import Chains
from jmjax.studies.replicate_fits import Derived

CHAINS = dict(draws=500, chains=2, warmup=100, target_accept=0.8)
OPTIONS = {
    "fit": ("integrator", "optimizer", "se", "max_steps"),
    "sample": ("integrator", "priors", *CHAINS),
}


class Scoring(NamedTuple):
    """Of forecasts, on a fresh cohort."""

    landmark: float
    times: tuple[float, ...]

    @classmethod
    def of(cls, given: Any) -> "Scoring | None":
        if given is None:
            return None
        if not isinstance(given, dict) or set(given) != set(cls._fields):
            raise TypeError(f"forecasts must be like dict(landmark=2, times=[5]), not {given!r}.")
        times = check_times(given["times"], given["landmark"])
        return cls(float(given["landmark"]), tuple(np.unique(times).tolist()))


def score_name(measure: str, states: Sequence[Any], time: float) -> str:
    """`states` are any that was held at the landmark, and the one that is forecast."""
    return f"{measure}({' to '.join(map(str, states))} at {time:g})"


@dataclass(frozen=True)
class Brief:
    method: str  # "fit" or "sample"
    derived: Derived | None
    level: float
    options: dict[str, Any]
    scoring: Scoring | None
    several: bool  # whether there are several methods, to not all of which `derived` need apply

    def __post_init__(self) -> None:
        choose("method", self.method, OPTIONS)
        check_level(self.level)
        for name in self.options:
            choose(f"With method={self.method!r}, an option", name, OPTIONS[self.method])
        _ = self.chains, self.settings  # which check the options' values

    def given(self, method: str) -> dict[str, Any]:
        """Those of the options that `jm.fit` or `jm.sample` takes."""
        own = {k: x for k, x in self.options.items() if x is not None and k in OPTIONS[method]}
        return CHAINS | own if method == "sample" else own

    @property
    def chains(self) -> Chains | None:
        given = self.given("sample")
        return check_chains(**{x: given[x] for x in CHAINS}) if self.method == "sample" else None

    @property
    def settings(self) -> Settings:
        return Settings(**self.given("fit"))
