"""A marker with a trajectory or an equation of the user's, before it has met any data."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from jmjax.model.markers.marker_spec import Marker, MarkerSpec, is_scalar
from jmjax.model.options import Listed, choose, expect, listed, set_fields
from jmjax.model.parameters.layout import Parameters, Params, Real
from jmjax.model.parameters.trees import is_numbers
from jmjax.numerics.arrays import Array, Numbers, PyTree, Scalar


@dataclass(frozen=True, kw_only=True)
class CurveSpec(MarkerSpec):
    """What the markers with parameters of the user's have in common."""

    random: Listed[str] = None
    individual: Callable[[Params, Params, Params], PyTree] | str | None = None
    columns: Sequence[str] = ()
    kinks: Sequence[float] = ()
    formulas: Mapping[str, str] | None = None

    def _finish_curve(self, response: str, parameters: Parameters) -> None:
        expect("response", response, str, "'y'")
        self._finish(response)
        expect("formulas", self.formulas, Mapping | None, "{'decay': '~ arm'}")
        set_fields(self, formulas=dict(self.formulas) if self.formulas else None)
        for name, text in (self.formulas or {}).items():
            choose("A name in formulas", name, [k for k, x in parameters.items() if is_scalar(x)])
            expect(f"The formula of {name!r}", text, str, "'~ arm'")
        own = parameters or self.random or self.columns or self.covariance != "full"
        if isinstance(self.individual, str) and own:
            raise ValueError(
                f"{self.name!r} shares the individual parameters of {self.individual!r}, so give "
                "parameters, random, columns and covariance to that marker."
            )
        arrays = [k for k, x in parameters.items() if isinstance(x, Real) or is_numbers(x)]
        random = tuple(arrays) if self.random is None else listed(self.random)
        set_fields(self, random=random, columns=listed(self.columns), kinks=listed(self.kinks))
        if self.individual is None:
            for name in random:
                choose("With no individual=, a random effect", name, arrays)
            if self.columns:
                raise ValueError("columns are read by individual=; give that function too.")


@dataclass(frozen=True)
class NonlinearMarker(CurveSpec):
    """A marker whose trajectory is your own JAX function.

    Args:
        response: the column measured, or an expression such as "log(psa + 0.1)".
        trajectory: `trajectory(t, individual)`, the true value at one time.
        parameters: the population parameters, by name, with their starting values.
        covariance: as for `Marker`.
        family: as for `Marker`.
        name: as for `Marker`.
        censoring: as for `Marker`.
        predictors: as for `Marker`.
        random: the names of the random effects. The default is one for each parameter that is not
            a pytree.
        individual: `individual(params, effects, covariates)`, from three dicts to whatever
            `trajectory` takes. The default is a dict that adds each effect to its parameter, on the
            log scale for a `Positive` and the logit scale for a `Probability`. The name of an
            earlier nonlinear marker shares that marker's individual parameters.
        columns: the covariates that `individual` reads.
        kinks: times at which the trajectory is not smooth.
        formulas: covariates on some parameters, as in `{"decay": "~ arm"}`. They add to it on the
            scale of its random effect, and the parameter is its value where the terms are 0.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jmjax as jm
        >>> def decay(t, own):
        ...     return own["level"] * jnp.exp(-own["rate"] * t)
        >>> start = {"level": 3.5, "rate": 0.0}
        >>> marker = jm.NonlinearMarker("albumin", decay, start, random="level")
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin:rate"], 3)
        0.021
    """

    response: str
    trajectory: Callable[[Scalar, PyTree], Scalar]
    parameters: Parameters = field(default_factory=dict)

    def __post_init__(self) -> None:
        expect("trajectory", self.trajectory, Callable, "lambda t, p: p['a'] + p['b'] * t")
        self._finish_curve(self.response, self.parameters)


@dataclass(frozen=True)
class OdeMarker(CurveSpec):
    """A marker that observes the state of a differential equation, which may be given doses.

    An equation that is linear, and does not read the time, is solved exactly. Any other is solved
    by a method that suits stiff systems too, and a fit measures that error and refines the steps.

    Args:
        response: the column measured, or an expression such as "log(psa + 0.1)".
        field: `field(t, state, own)`, the derivative of the state, which is a vector. `own` is the
            subject's parameters.
        initial: `initial(own)`, the state at time 0.
        parameters: the population parameters, by name, with their starting values.
        covariance: as for `Marker`.
        family: as for `Marker`.
        name: as for `Marker`.
        censoring: as for `Marker`.
        predictors: as for `Marker`.
        random: as for `NonlinearMarker`.
        individual: as for `NonlinearMarker`. With the name of an earlier `OdeMarker`, this one
            observes the same system, and needs no `field`, `initial` or `doses` of its own.
        columns: as for `NonlinearMarker`.
        kinks: times at which the field changes abruptly, as when an infusion ends.
        formulas: as for `NonlinearMarker`.
        observe: `observe(state, own)`, the true marker. The default is the state's first entry.
        doses: columns of the visits table, each with the entry of the state that it is added to, as
            in `{"amount": 0}`. A dose comes just after any measurement at its time. Its row need
            have none, and an empty value is no dose.

    Examples:
        >>> import jmjax as jm
        >>> def decay(t, state, own):
        ...     return -own["rate"] * state
        >>> start = {"level": 3.5, "rate": 0.0}
        >>> marker = jm.OdeMarker("albumin", decay, lambda own: own["level"], start, random="level")
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> round(jm.fit(jm.Model(marker, None), data).params["albumin:rate"], 3)
        0.021
    """

    response: str
    field: Callable[[Scalar, Array, PyTree], Numbers] | None = None
    initial: Callable[[PyTree], Numbers] | None = None
    parameters: Parameters = dataclasses.field(default_factory=dict)
    _: KW_ONLY
    observe: Callable[[Array, PyTree], Scalar] | None = None
    doses: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.individual, str) or self.field or self.initial or self.doses:
            expect("field", self.field, Callable, "lambda t, state, own: -own['k'] * state")
            expect("initial", self.initial, Callable, "lambda own: [own['level']]")
        if self.observe is not None:
            expect("observe", self.observe, Callable, "lambda state, own: state[1]")
        expect("doses", self.doses, Mapping | None, "{'amount': 0}")
        for column, entry in (doses := dict(self.doses or {})).items():
            if not (isinstance(column, str) and isinstance(entry, int | np.integer) and entry >= 0):
                raise ValueError(
                    "doses gives each column the place of an entry of the state, from 0, as in "
                    f"{{'amount': 0}}, not {self.doses!r}."
                )
        set_fields(self, doses={column: int(entry) for column, entry in doses.items()} or None)
        self._finish_curve(self.response, self.parameters)


Curved = NonlinearMarker | OdeMarker
AnyMarker = Marker | Curved
