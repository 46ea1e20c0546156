"""The density of the markers and their effects, with its Gaussian part done exactly.

For linear Gaussian markers, p(y, b) = p(y) N(b; m, V), and all of it follows from cross-products
of the designs and responses. Other markers are evaluated visit by visit.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmjax.model.families import Gaussian
from jmjax.model.markers import BoundMarker, LinearMarker
from jmjax.model.parameters import Place, pick, read
from jmjax.model.subject import Subject
from jmjax.numerics.backend import Array, namespace
from jmjax.numerics.linalg import cholesky, product
from jmjax.numerics.record import Record, static

LOG_TWO_PI = math.log(2 * math.pi)


class CrossProducts(NamedTuple):
    """Of the columns [Z, X, y - X centre], for each pattern of markers observed together."""

    gram: Array  # [patterns, columns, columns]
    counts: Array  # [patterns, markers]: the measurements


class Conditional(NamedTuple):
    """The effects given the linear Gaussian markers: b = mean + root z, with z standard normal."""

    log_likelihood: Array  # of those markers
    mean: Array
    root: Array


class Measurements(Record):
    markers: tuple[BoundMarker, ...]
    covariance: Place = static()  # of the effects
    correlation: Place = static()  # of the Gaussian markers' errors; () for none
    exact: bool = static(default=True)  # False takes every marker visit by visit

    @property
    def gaussian(self) -> list[BoundMarker]:
        return [marker for marker in self.markers if type(marker.family) is Gaussian]

    @property
    def closed(self) -> list[LinearMarker]:
        """The markers that are integrated in closed form."""
        linear = [marker for marker in self.gaussian if isinstance(marker, LinearMarker)]
        entangled = self.correlation and len(linear) < len(self.gaussian)
        return linear if self.exact and not entangled else []

    @property
    def open(self) -> list[BoundMarker]:
        names = [marker.name for marker in self.closed]
        return [marker for marker in self.markers if marker.name not in names]

    def _patterns(self) -> Array:
        """Which closed markers are seen, for each pattern. Independent errors need only one."""
        count = len(self.closed)
        codes = np.arange(1, 2**count) if self.correlation else np.array([2**count - 1])
        return (codes[:, None] >> np.arange(count)) % 2 == 1

    def owners(self) -> Array:
        """For each column of the cross-products, its closed marker."""
        closed = self.closed
        random = [k for k, marker in enumerate(closed) for _ in marker.effects]
        fixed = [k for k, marker in enumerate(closed) for _ in marker.places]
        return np.array([*random, *fixed, *range(len(closed))])

    def prepare(self, subjects: Subject) -> CrossProducts | None:
        if not self.closed:
            return None
        xp = namespace(subjects, self)
        values = subjects.at_visits()
        random, fixed, residuals = [], [], []
        for marker in self.closed:
            random.append(marker.random(subjects.times, values))
            fixed.append(marker.fixed(subjects.times, values))
            fitted = xp.tensordot(marker.centre, fixed[-1], 1)
            if marker.offset is not None:
                fitted = fitted + marker.offset(subjects.times, values)[0]
            residuals.append((subjects.values[marker.name] - fitted)[None])
        seen = xp.stack([subjects.observed[marker.name] for marker in self.closed])
        columns = xp.where(seen[self.owners()], xp.concatenate(random + fixed + residuals), 0)
        columns, seen = xp.moveaxis(columns, 0, -2), xp.moveaxis(seen, 0, -2)
        grams, counts = [], []
        for pattern in self._patterns():
            here = xp.all(seen == pattern[:, None], -2, keepdims=True) if self.correlation else True
            grams.append((columns * here) @ xp.swapaxes(columns, -1, -2))
            counts.append(xp.sum(seen & here, -1).astype(columns.dtype))
        return CrossProducts(xp.stack(grams, -3), xp.stack(counts, -2))

    def error_covariance(self, params: Array) -> Array:
        """Of the Gaussian markers at one visit."""
        sigma = jnp.stack([read(marker.noise, params)["sigma"] for marker in self.gaussian])
        off = pick(params, self.correlation) if self.correlation else 0
        return (off + jnp.eye(len(sigma), dtype=sigma.dtype)) * sigma[:, None] * sigma

    def _whiten(self, params: Array, seen: Array) -> tuple[Array, Array]:
        """The inverse factor of the covariance of the errors that are seen, and its log pivots."""
        unit = jnp.eye(len(seen), dtype=params.dtype)
        lower, inverse = cholesky(
            jnp.where(seen[:, None] & seen, self.error_covariance(params), unit)
        )
        return inverse * seen, jnp.log(jnp.diagonal(lower))

    def _quadratic(self, params: Array, cross: CrossProducts) -> tuple[Array, Array, Array]:
        """The closed markers' log density, as c + h · b - b' A b / 2."""
        closed, owners = self.closed, self.owners()
        if self.correlation:
            inverse, pivots = jax.vmap(lambda seen: self._whiten(params, seen))(self._patterns())
            weights = jax.vmap(lambda w: product(w.T, w))(inverse)[:, owners][:, :, owners]
        else:
            sigma = pick(params, tuple(dict(marker.noise)["sigma"] for marker in closed))
            pivots = jnp.log(sigma)
            same = owners[:, None] == owners
            weights = 1 / sigma**2 if len(closed) == 1 else same / sigma[owners] ** 2
        total = jnp.sum(cross.gram * weights, 0)
        shifts = [marker.centre - pick(params, marker.places) for marker in closed]
        residual = jnp.concatenate([*shifts, jnp.ones(len(closed), params.dtype)])
        slots = np.concatenate([np.arange(len(self.covariance))[m.slots] for m in closed])
        q = len(slots)
        moments = product(total[:, q:], residual)
        constant = -jnp.sum(cross.counts * (pivots + LOG_TWO_PI / 2))
        constant -= jnp.sum(moments[q:] * residual) / 2
        linear, curvature = moments[:q], total[:q, :q]
        if q < len(self.covariance):
            spread = np.eye(len(self.covariance), dtype=params.dtype)[:, slots]
            linear, curvature = spread @ linear, spread @ curvature @ spread.T
        return constant, linear, curvature

    def prior_root(self, params: Array) -> tuple[Array, Array]:
        """The Cholesky factor of the effects' covariance, and its inverse."""
        size = len(self.covariance)
        return cholesky(pick(params, self.covariance).reshape(size, size))

    def condition(self, params: Array, cross: CrossProducts | None) -> Conditional:
        root, _ = self.prior_root(params)
        if cross is None:
            return Conditional(jnp.zeros((), root.dtype), jnp.zeros(len(root), root.dtype), root)
        # With D = L L', V = L (I + L' A L)⁻¹ L': no inverse of D, so sound near its boundary.
        constant, linear, curvature = self._quadratic(params, cross)
        inner = jnp.eye(len(root), dtype=root.dtype) + product(root.T, product(curvature, root))
        lower, inverse = cholesky(inner)
        root = product(root, inverse.T)
        white = product(root.T, linear)
        log_likelihood = constant + jnp.sum(white**2 / 2 - jnp.log(jnp.diagonal(lower)))
        return Conditional(log_likelihood, product(root, white), root)

    def closed_log_density(self, params: Array, b: Array, cross: CrossProducts | None) -> Array:
        """log p(b) plus the closed markers' log density given b."""
        root, inverse = self.prior_root(params)
        prior = -jnp.sum((inverse @ b) ** 2 / 2 + jnp.log(jnp.diagonal(root)) + LOG_TWO_PI / 2)
        if cross is None:
            return prior
        constant, linear, curvature = self._quadratic(params, cross)
        return prior + constant + linear @ b - b @ curvature @ b / 2

    def open_log_density(self, params: Array, b: Array, subject: Subject) -> Array:
        """The other markers' log density given b."""
        total: Any = 0.0
        residuals = []
        for marker in self.open:
            seen, y = subject.observed[marker.name], subject.values[marker.name]
            # A visit that missed this marker borrows one that did not, so nothing overflows.
            visit = jnp.where(seen, jnp.arange(len(seen)), jnp.argmax(seen))
            values = {k: x[visit] if len(x) > 1 else x for k, x in subject.at_visits().items()}
            predictor = marker.predictor(params, b, subject.times[visit], values)
            if self.correlation and type(marker.family) is Gaussian:
                residuals.append(jnp.where(seen, y - predictor, 0))
                continue
            predictor = jnp.where(seen, predictor, 0)
            terms = marker.family.log_density(read(marker.noise, params), y, predictor)
            total += jnp.sum(jnp.where(seen, terms, 0))
        if residuals:
            seen = jnp.stack([subject.observed[marker.name] for marker in self.gaussian], 1)
            inverse, pivots = jax.vmap(lambda seen: self._whiten(params, seen))(seen)
            white = jnp.sum(inverse * jnp.stack(residuals, 1)[:, None, :], -1)
            total -= jnp.sum(white**2 / 2 + seen * (pivots + LOG_TWO_PI / 2))
        return total

    def drift(self, params: Array, b: Array, subject: Subject) -> Array:
        """Zero, but with the slope of the change in b that mimics a change in the parameters."""
        values = {name: x[0] for name, x in subject.at_visits().items()}
        total = jnp.zeros_like(b)
        for marker in {marker.first: marker for marker in self.markers if marker.effects}.values():
            total = total.at[marker.slots].set(marker.drift(params, b, values))
        return total

    def sample_errors(self, key: Array, params: Array, predictors: list[Array]) -> list[Array]:
        """Each marker's measurements around its predictor; they share their visits."""
        keys = jax.random.split(key, len(self.markers) + 1)
        drawn = {
            marker.name: marker.family.sample(key, read(marker.noise, params), predictor)
            for marker, key, predictor in zip(self.markers, keys, predictors, strict=False)
        }
        if self.correlation:
            means = dict(zip(drawn, predictors, strict=True))
            lower, _ = cholesky(self.error_covariance(params))
            errors = lower @ jax.random.normal(keys[-1], (len(lower), len(predictors[0])))
            drawn |= {m.name: means[m.name] + e for m, e in zip(self.gaussian, errors, strict=True)}
        return list(drawn.values())
