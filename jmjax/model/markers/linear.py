"""A marker that is linear in its coefficients and effects."""

from jmjax.model.markers.marker import BoundMarker, Values, Visits, VisitTerms
from jmjax.model.markers.trajectory import Context, Trajectory
from jmjax.model.parameters.layout import pick, renumbered
from jmjax.model.regressors import Regressors
from jmjax.model.structure import ChunkScore, ChunkVisits, Measured, subjects_last
from jmjax.model.subject import Covariates
from jmjax.numerics.arrays import Array, EffectVector, Number, ParameterVector, Times
from jmjax.numerics.backend import namespace
from jmjax.numerics.linalg import sum_of_products, weigh
from jmjax.numerics.record import static


class LinearMarker(BoundMarker):
    fixed: Regressors
    random: Regressors
    places: tuple[int, ...] = static()  # of the fixed coefficients
    centre: Array  # a first fit of those, taken off the response before it is squared
    offset: Regressors | None  # one column

    def basis(self, t: Times, values: Values, slope: bool = False) -> Array:
        """The fixed columns, then the random ones."""
        parts = [self.fixed(t, values, slope), self.random(t, values, slope)]
        return namespace(parts).concatenate(parts)

    def predictor(
        self, params: ParameterVector, b: EffectVector, t: Times, values: Values
    ) -> Array:
        level = self.level(params, b, t, values)
        return level if self.offset is None else level + self.offset(t, values)[0]

    def level(
        self,
        params: ParameterVector,
        b: EffectVector,
        t: Times,
        values: Values,
        slope: bool = False,
    ) -> Array:
        fixed = pick(params, self.places) @ self.fixed(t, values, slope)
        return fixed + b[self.slots] @ self.random(t, values, slope)

    def kinks(self, covariates: Covariates, span: Array) -> list[Array]:
        extra = () if self.random.factors == self.fixed.factors else (self.random,)
        return [k for terms in (self.fixed, *extra) for k in terms.kinks(covariates, span)]

    def means(self, params: ParameterVector) -> list[Number]:
        places = dict(zip(self.fixed.names, self.places, strict=True))
        return [params[places[name]] if name in places else 0.0 for name in self.effects]

    @property
    def columns(self) -> set[str]:
        return self.fixed.columns | self.random.columns

    def thresholds(self, covariates: Covariates, span: Array) -> list[Array]:
        parts = filter(None, (self.fixed, self.random, self.offset))
        return [each for part in parts for each in part.thresholds(covariates, span)]

    @property
    def is_linear(self) -> bool:
        return not self.others

    @property
    def in_numpy(self) -> bool:
        return not self.others

    def in_chunks(self, params: ParameterVector, visits: Visits) -> ChunkVisits | None:
        if self.others:  # a term then has several predictors
            return None
        xp, visits = namespace(params, visits), subjects_last(visits)
        times, values, y, seen = visits.times, visits.values, self.recorded(visits), visits.seen
        fixed, random = self.fixed(times, values), self.random(times, values)
        offset = weigh(pick(params, self.places), fixed) + 0 * times
        offset = offset if self.offset is None else offset + self.offset(times, values)[0]
        places, block = renumbered(self.noise)

        def score(by_offset: Array, by_noise: Array) -> ChunkScore:
            slopes = xp.concatenate([sum_of_products(fixed, by_offset, -2), by_noise])
            return ChunkScore(slopes, [*self.places, *places])

        measured = Measured(y, seen, pick(params, places), VisitTerms(self.family, block))
        return ChunkVisits(offset, random, self.first, measured, score)

    def basis_trajectory(self, context: Context, index: int) -> Trajectory:
        covariates, kinks, rule = context.covariates, context.kinks[index], context.rule
        xp = namespace(kinks)
        names = [*self.fixed.names, *self.effects]
        unit = xp.eye(len(names), dtype=kinks.dtype).reshape(-1, len(names), *(1,) * kinks.ndim)
        own = dict(zip(self.effects, unit[len(self.fixed) :], strict=True))
        means = dict(zip(self.fixed.names, unit, strict=False))
        return Trajectory(
            lambda t: self.basis(t, covariates.at(t)),
            lambda t: self.basis(t, covariates.at(t), slope=True),
            own,
            {name: effect + means.get(name, 0) for name, effect in own.items()},
            covariates,
            kinks,
            rule,
        )
