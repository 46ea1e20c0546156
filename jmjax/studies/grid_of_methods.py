"""Every method in every scenario, and how each one's replicates are best run."""

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jmjax.errors import ConvergenceWarning, DataError, DataWarning
from jmjax.model.spec import Likelihood, Model
from jmjax.model.two_stage import TwoStage
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import in_threads, take
from jmjax.numerics.devices import Placement
from jmjax.optimise.verdict import Status
from jmjax.passes.sharding import broadcast, processes_of
from jmjax.studies.brief import Brief
from jmjax.studies.jobs import Batching, Programs, fit_job, mesh_for, signature
from jmjax.studies.on_tables import OnTables
from jmjax.studies.program import Program
from jmjax.studies.reading import NeedsTables
from jmjax.studies.replicate_fits import Derivation
from jmjax.studies.scenario_grid import Scenario
from jmjax.studies.sources import PILOT, FromArrays, FromModel, Source
from jmjax.studies.tally import Failure, Replicate, Tally
from jmjax.studies.trials import Look, Looks

WORTH_A_KERNEL = 30_000  # subjects in all the replicates, for passes to be compiled
WORTH_A_PROGRAM = 600  # small replicates, for a processor to be given the traced form
MOMENT = 2  # seconds
NEED_THE_HOST = (Status.NOT_FINITE, Status.TIME_ERROR, Failure.UNMIXED, Failure.DIVERGED)


@dataclass
class Cell:
    """One method in one scenario, at one look."""

    method: Program | OnTables
    tally: Tally
    whole: bool = False  # whether its replicates are traced, and not driven from the host
    quick: bool = False  # whether each is known to take only a moment there


@dataclass
class Lane:
    """One scenario's cells, which share its cohorts."""

    source: Source
    cells: list[Cell]
    batching: Batching

    @property
    def done(self) -> int:
        return min(len(cell.tally) for cell in self.cells)

    @property
    def at_once(self) -> int:
        """Threads wait for each other at the end of these, so quick replicates come in more."""
        quick = all(cell.whole or cell.quick for cell in self.cells)
        alone = self.batching.alone and self.batching.job == 1
        return self.batching.at_once * (4 if quick and alone else 1)


def quietly() -> AbstractContextManager[Any]:
    """A replicate's faults are counted, so its warnings would say nothing new."""
    stack = ExitStack()
    stack.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))
    warnings.simplefilter("ignore", DataWarning)
    return stack


class Grid:
    def __init__(
        self,
        scenarios: Sequence[Scenario],
        sources: Sequence[Source],
        methods: Mapping[str, Any],
        looks: Looks | None,
        brief: Brief,
        placement: Placement,
        batch: int | None,
        replicates: int,
        crude_start: bool,
    ) -> None:
        self.brief = brief
        self._derivations, self._crude = (Derivation(brief.derived), Derivation(None)), crude_start
        of_each: list[list[Cell]] = []
        for scenario, source in zip(scenarios, sources, strict=True):
            if looks is not None and isinstance(source, FromArrays):
                raise TypeError("Looks need a jm.Simulator, or a simulator that gives a jm.Data.")
            cells = []
            for k, look in enumerate([None] if looks is None else looks.each(), 1):
                for name, method in methods.items():
                    labels = scenario.labels | ({"look": k} if look else {}) | {"method": name}
                    with quietly():
                        made = self._method(source, name, method, look)
                    cells.append(Cell(made, Tally(labels, list(made.names))))
            of_each.append(cells)
        traced = [[x.method for x in cells if isinstance(x.method, Program)] for cells in of_each]
        seconds = replicates * sum(own.seconds for each in traced for own in each)
        self.mesh = mesh_for(placement, seconds)
        self.programs, self.lanes = Programs(self.mesh), list[Lane]()
        for source, cells, each in zip(sources, of_each, traced, strict=True):
            passes, pool = [own.objective for own in each], brief.chains is None
            batching = Batching.of(self.mesh, batch, passes, replicates, pool)
            self.lanes.append(Lane(source, cells, batching))
        self._share_programs(replicates)

    @property
    def cells(self) -> list[Cell]:
        return [cell for lane in self.lanes for cell in lane.cells]

    def _method(
        self, source: Source, name: str, method: Any, look: Look | None
    ) -> Program | OnTables:
        if method is None and isinstance(source, FromModel):
            method = source.simulator._model
        is_model = isinstance(method, Model | Likelihood | TwoStage)
        if isinstance(source, FromArrays) and not (
            isinstance(method, Likelihood) or callable(method)
        ):
            raise TypeError(
                "A simulator that gives arrays needs model=jm.Likelihood(...). For a jm.Model, use "
                "a jm.Simulator, or return a jm.Data."
            )
        if not is_model and not callable(method):
            raise TypeError(
                "A study fits a jm.Model, a jm.TwoStage or a jm.Likelihood, or calls a function of "
                f"the data. It cannot use {type(method).__name__}."
            )
        try:
            # An early look at the pilot may have too few events to bind the model to.
            with suppress(NeedsTables, *[DataError] * (look is not None)):
                if is_model:
                    return Program(source, method, look, self.brief, self._derivations, self._crude)
            return OnTables(source, method, look, self.brief)
        except Exception as error:
            if self.brief.several:
                error.add_note(f"This is in the study's method {name!r}.")
            raise

    def _share_programs(self, replicates: int) -> None:
        """Cells that differ only in their pilots' needs take the greatest, and so one program."""
        alike = defaultdict(list)
        for lane in self.lanes:
            for cell in lane.cells:
                if isinstance(own := cell.method, Program):
                    settings = replace(own.settings, time_level=0)
                    recipe = replace(
                        own.recipe(lane.batching.flying), settings=settings, capacity=None
                    )
                    key = signature(recipe, own.inputs, lane.source.cohort(PILOT, False))
                    alike[key].append((lane, cell, own))
        for members in alike.values():
            programs, total = [own for *_, own in members], replicates * len(members)
            rooms = [own.capacity for own in programs if own.capacity]
            level = max(own.settings.time_level for own in programs)
            small = not any(own.costly or own.chains for own in programs)
            for lane, cell, own in members:
                batched = not lane.batching.alone or lane.batching.flying > 1
                cell.whole = (batched or small and total >= WORTH_A_PROGRAM) and not own.searches
                many = total * _size(lane.source) >= WORTH_A_KERNEL
                cell.quick = 0 < own.seconds < MOMENT and not own.chains
                own.capacity = tuple(np.max(rooms, 0).tolist()) if rooms else None
                own.settings = replace(own.settings, time_level=level, repeated=many)

    def compile(self, replicates: int) -> None:
        """The programs that are still needed, side by side."""
        wanted: dict[Hashable, Callable[[], Any]] = {}
        for lane in self.lanes:
            whole = [x.method for x in lane.cells if x.whole and len(x.tally) < replicates]
            source, job = lane.source, lane.batching.jobs(np.arange(1))[0]
            for own in whole:
                assert isinstance(own, Program)
                drawn = self.programs.like_drawn(source, job)
                call = own.recipe(lane.batching.flying), self.programs.placed(own.inputs), drawn
                wanted[signature(*call)] = partial(self.programs.compiled, fit_job, *call)
                draw = partial(self.programs.drawing, source, job)
                wanted[signature(source.drawing, source.inputs, job)] = draw
        in_threads(lambda make: make(), list(wanted.values()))

    def advance(self, lane: Lane, stop: int) -> None:
        """Bring a scenario's cells up to that many replicates."""
        cells = [cell for cell in lane.cells if len(cell.tally) < stop]
        with quietly():
            found = self.run(lane, cells, np.arange(first := lane.done, stop))
        for cell, replicates in zip(cells, found, strict=True):
            cell.tally.add(replicates[len(cell.tally) - first :])

    def run(self, lane: Lane, cells: list[Cell], indices: Array) -> list[list[Replicate]]:
        traced = self._on_devices(lane, cells, indices)

        def finished(place: int, threaded: bool) -> dict[str, Replicate]:
            """The host also takes over those that one program's fixed sizes do not suit."""
            index, found, made = int(indices[place]), traced(place), {}
            for k, cell in enumerate(cells):
                own, row = cell.method, found.get(k)
                if threaded == (isinstance(own, Program) or own.is_model and plain):
                    if row is None:
                        row = own.replicate(index)
                    elif isinstance(own, Program) and row.values["outcome"] in NEED_THE_HOST:
                        row = own.again(index, row)
                    made[str(k)] = own.with_scores(index, row) if isinstance(own, Program) else row
            return made

        # The user's own Python may not be safe in threads.
        plain, places = lane.source.drawing is not None, range(len(indices))
        mine = (
            places[jax.process_index() :: len(processes_of(self.mesh))] if self._shared else places
        )
        first = in_threads(lambda place: finished(place, True), mine)
        made = {str(k): own | finished(k, False) for k, own in zip(mine, first, strict=True)}
        for process in processes_of(self.mesh) if self._shared else ():
            made |= broadcast({str(k): made[str(k)] for k in mine}, process)
        return [[Replicate(*made[str(j)][str(k)]) for j in places] for k in range(len(cells))]

    @property
    def _shared(self) -> bool:
        """Whether the host's work is dealt out among several processes."""
        return processes_of(self.mesh) == list(range(jax.process_count())) != [0]

    def _on_devices(
        self, lane: Lane, cells: list[Cell], indices: Array
    ) -> Callable[[int], dict[int, Replicate]]:
        """From a replicate's place to its result in each cell that is traced."""
        whole = {
            k: x.method for k, x in enumerate(cells) if x.whole and isinstance(x.method, Program)
        }
        calls = [
            (x.recipe(lane.batching.flying), self.programs.placed(x.inputs)) for x in whole.values()
        ]

        jobs, turn = lane.batching.jobs(indices), threading.Lock()

        @cache
        def run(number: int) -> dict[int, list[Replicate]]:
            drawn, rows = self.programs.drawn(lane.source, jobs[number]), {}
            for (k, own), (recipe, shared) in zip(whole.items(), calls, strict=True):
                program = self.programs.compiled(fit_job, recipe, shared, drawn)
                results = self.programs.fetched(program(shared, drawn))
                rows[k] = [own.summarised(take(results, j)) for j in range(len(jobs[number]))]
            return rows

        def at(place: int) -> dict[int, Replicate]:
            number, within = divmod(place, len(jobs[0]))
            with turn:
                return {k: rows[within] for k, rows in run(number).items()}

        if not whole:
            return lambda place: {}
        # One accelerator runs each job when it is first needed, while the host finishes the last.
        # Several devices must be reached in one order by every process.
        if lane.batching.alone:
            in_threads(run, range(len(jobs)))
        elif self.mesh.size > 1:
            list(map(run, range(len(jobs))))
        return at


def _size(source: Source) -> int:
    if source.drawing is None:
        return len(source.data(PILOT).ids)
    return len(jax.tree.leaves(source.cohort(PILOT, False))[0])
