"""Replicates as compiled programs: one draws a job's cohorts, and one for each method fits them.

Their compilation is long, which an accelerator, several devices or very many small replicates
repay. All that tells scenarios apart is an argument, so like ones share their programs.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jmjax.numerics.arrays import Array, Key, PyTree
from jmjax.numerics.backend import TRACED, Compiled, take
from jmjax.numerics.devices import Placement, cores, default_among
from jmjax.optimise.pool import find_maxima
from jmjax.optimise.settings import Settings
from jmjax.optimise.verdict import Maximum
from jmjax.passes.kernel import rows_at_once
from jmjax.passes.objective import Objective
from jmjax.passes.problem import Problem, with_cohort
from jmjax.passes.sharding import SPLIT, WHOLE, gathered, mapped, mesh_of, scatter
from jmjax.sampling.mcmc import Chains
from jmjax.studies import replicate_fits
from jmjax.studies.reading import CohortReader, Read
from jmjax.studies.replicate_fits import Derivation
from jmjax.studies.sources import PILOT, Source, replicate_key

JOBS_IN_A_ROW = 6  # for each device, so that the host can work on one while the next runs
LONG_STUDY = 12  # seconds on the processor, beyond which an accelerator ends sooner
BUSY_CORES = 4  # about as many as threads keep busy, as they take turns at the interpreter
QUEUE = 4  # replicates in a job, for each place in its pool


def mesh_for(placement: Placement, seconds: float) -> Mesh:
    """For replicates that would take one core about that long."""
    return mesh_of(placement.suited(lambda: seconds / min(cores(), BUSY_CORES) > LONG_STUDY))


def is_one_processor(mesh: Mesh) -> bool:
    return mesh.size == 1 and mesh.devices[0].platform == "cpu"


class Batching(NamedTuple):
    """A job is the replicates that a device is given at once. A pool has some of them waiting."""

    mesh: Mesh
    flying: int
    job: int

    @classmethod
    def of(
        cls, mesh: Mesh, batch: int | None, passes: Sequence[Objective], replicates: int, pool: bool
    ) -> "Batching":
        """An accelerator has as many in flight as keep it busy, if it has room for their passes."""
        share = -(-replicates // mesh.size)
        if batch is None and mesh.devices[0].platform != "cpu":
            with jax.default_device(default_among(mesh.devices.tolist())):
                room = [rows_at_once(x.row_bytes) // len(x.rows.weight) for x in passes]
            batch = min(max(min(room, default=1), 1), share)
        job = batch = batch or 1
        if pool and batch > 1:  # the jobs are of one size, so the last should be nearly full
            job = max(math.ceil(share / math.ceil(share / (QUEUE * batch))), batch)
        return cls(mesh, batch, job)

    @property
    def alone(self) -> bool:
        """Whether there is one processor device, which leaves the other cores to threads."""
        return is_one_processor(self.mesh)

    @property
    def at_once(self) -> int:
        """The replicates between two reports of progress."""
        return self.job * (4 * cores() if self.alone else JOBS_IN_A_ROW * self.mesh.size)

    def jobs(self, indices: Array) -> list[Array]:
        width = self.job * self.mesh.size
        return list(np.resize(indices, (-(-len(indices) // width), width)).astype(np.int32))


@dataclass(frozen=True)
class Recipe:
    """All about a method's program that is fixed when it is traced."""

    reading: CohortReader
    settings: Settings
    chains: Chains | None
    derivation: Derivation
    capacity: tuple[int, int] | None
    flying: int
    impl: Any  # of the study's key

    @property
    def runs_briefly(self) -> bool:
        """Whether there is too little work to repay the compiler's full optimisation."""
        return self.chains is None and not self.settings.repeated


def over_a_job(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(*inputs)
    return jax.tree.map(lambda x: x[None], function(*take(inputs, 0)))


def _key(impl: Any, words: Array) -> Key:
    return jax.random.wrap_key_data(jnp.asarray(words), impl=impl)


def draw_job(fixed: tuple[Any, Any], shared: PyTree, indices: Array) -> PyTree:
    (drawing, impl), (words, inputs) = fixed, shared
    return over_a_job(
        lambda index: drawing(replicate_key(_key(impl, words), index), *inputs), indices
    )


def fit_job(recipe: Recipe, shared: PyTree, own: PyTree) -> dict[str, Array]:
    """With the pilot's sizes and rule over time."""
    (pilot, words, look), (drawn, indices), settings = shared, own, recipe.settings
    read = over_a_job(partial(recipe.reading, at=look), drawn)

    def problem_of(read: Read) -> Problem:
        cohort = with_cohort(pilot, read.subjects, recipe.capacity, read.counted)
        return jax.tree.map(jnp.asarray, cohort)

    def sampled(read: Read, index: Array) -> dict[str, Array]:
        assert recipe.chains is not None
        key = jax.random.fold_in(replicate_key(_key(recipe.impl, words), index), PILOT)
        derivation = recipe.derivation.of(problem := problem_of(read))
        return replicate_fits.by_sampling(key, problem, settings, recipe.chains, derivation, TRACED)

    def fitted(read: Read, maximum: Maximum | None) -> dict[str, Array]:
        problem = problem_of(read)
        maximum = settings.solve(problem, TRACED) if maximum is None else maximum
        return replicate_fits.of_maximum(problem, settings, recipe.derivation.of(problem), maximum)

    if recipe.chains:
        found = over_a_job(sampled, read, indices)
    else:
        pooled = recipe.flying > 1 and not (settings.two_stages or pilot.penalties.chosen)
        maxima = find_maxima(problem_of, read, settings, recipe.flying) if pooled else None
        found = over_a_job(fitted, read, maxima)
    return found | read.facts | {"status": jnp.where(read.fault > 0, read.fault, found["status"])}


def signature(fixed: Hashable, *inputs: PyTree) -> Hashable:
    """What two calls must have in common to share a compilation."""
    leaves, structure = jax.tree.flatten(inputs)
    return fixed, structure, tuple((np.shape(x), jnp.result_type(x)) for x in leaves)


class Programs:
    """One study's compilations. No other's are used, as the user's functions may have changed."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self._made = mesh, dict[Hashable, Callable[..., PyTree]]()
        self._tracing = threading.Lock()

    def placed(self, tree: PyTree, spec: Any = WHOLE) -> PyTree:
        if self.mesh.size == 1:
            return jax.device_put(tree, self.mesh.devices[0])
        return jax.tree.map(partial(scatter, self.mesh, spec=spec), tree)

    def compiled(
        self, function: Callable[..., PyTree], fixed: Hashable, shared: PyTree, own: PyTree
    ) -> Callable[..., PyTree]:
        """Of `function(fixed, shared, own)`, where each device has its share of `own`."""
        if (key := signature(fixed, shared, own)) not in self._made:
            if self.mesh.size == 1:
                whole = Compiled(partial(function, fixed))
                brief = isinstance(fixed, Recipe) and fixed.runs_briefly
                program = whole.briefly if brief else whole.outermost
            else:
                result = SPLIT if function is draw_job else WHOLE
                program = mapped(partial(function, fixed), self.mesh, (WHOLE, SPLIT), result)
            # Threads would only take turns at tracing, and so all begin to compile late.
            with self._tracing, jax.default_device(default_among(self.mesh.devices.tolist())):
                lowered = program.lower(shared, own)
            self._made[key] = lowered.compile()
        return self._made[key]

    def drawn(self, source: Source, job: Array) -> PyTree:
        """A job's cohorts and its indices, on the devices."""
        if draw := self.drawing(source, job):
            return draw(self.placed(job, SPLIT))
        cohorts = [source.cohort(index, False) for index in job.tolist()]
        return self.placed((jax.tree.map(lambda *x: np.stack(x), *cohorts), job))

    def drawing(self, source: Source, job: Array) -> Callable[[Array], PyTree] | None:
        """A processor gains nothing by drawing a job at once, so it reuses the pilot's program."""
        if len(job) == 1 or is_one_processor(self.mesh):
            return None
        fixed = source.drawing, jax.random.key_impl(source.key)
        shared = self.placed((jax.random.key_data(source.key), source.inputs))
        program = self.compiled(draw_job, fixed, shared, self.placed(job, SPLIT))
        return lambda indices: (program(shared, indices), indices)

    def like_drawn(self, source: Source, job: Array) -> PyTree:
        """The shapes of what is `drawn`, so that its fits can be compiled before it is."""
        indices = self.placed(job, SPLIT)

        def stacked(x: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((len(job), *x.shape), x.dtype, sharding=indices.sharding)

        return jax.tree.map(stacked, source.cohort(PILOT, False)), indices

    def fetched(self, tree: PyTree) -> PyTree:
        return jax.tree.map(np.asarray, tree) if self.mesh.size == 1 else gathered(tree)
