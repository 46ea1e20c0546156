"""One fit with its subjects shared among devices, which may be on several machines.

Every process runs the same optimiser on the same gathered results, so none has to lead.
"""

import json
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmjax.integrate.quadrature import Quadrature
from jmjax.model.events.timegrid import TimeRule
from jmjax.numerics.arrays import Array, Levels, Modes, PyTree
from jmjax.passes.kernel import (
    Batch,
    Given,
    Task,
    grow,
    in_order,
    padded_schedule,
    schedule_chunks,
    sweep_kernel,
)
from jmjax.passes.objective import Finish, Objective
from jmjax.passes.problem import Group, Problem
from jmjax.passes.threads import joined

SPLIT, WHOLE = PartitionSpec("devices"), PartitionSpec()


def mesh_of(devices: Sequence[Any]) -> Mesh:
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return Mesh(np.array(devices), ("devices",))


def scatter(mesh: Mesh, array: Array, spec: PartitionSpec = SPLIT) -> jax.Array:
    """An array that every process has in full, placed on the mesh."""
    array = np.asarray(array)
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, spec), lambda index: array[index]
    )


def mapped(function: Any, mesh: Mesh, specs: Any, result: PartitionSpec = WHOLE) -> Any:
    """A function of each device's share, whose results every device gets in full or in part."""
    shared = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    return jax.jit(shared, out_shardings=NamedSharding(mesh, result))


def gathered(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), tree)


def processes_of(mesh: Mesh) -> list[int]:
    return sorted({device.process_index for device in mesh.devices})


def broadcast(value: Any, process: int) -> Any:
    """One process's plain data, for them all. Arrays arrive as lists."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    send = partial(broadcast_one_to_all, is_source=jax.process_index() == process)
    text = np.frombuffer(json.dumps(value, default=lambda x: x.tolist()).encode(), np.uint8)
    size = int(send(np.int32(len(text))))
    room = 1 << size.bit_length()  # so that few shapes are compiled
    return json.loads(np.asarray(send(np.resize(text, room)), np.uint8)[:size].tobytes())


@cache
def _kernel(task: Task, structure: Any, mesh: Mesh) -> Any:
    return mapped(
        partial(sweep_kernel.nested, task, structure), mesh, (WHOLE, SPLIT, WHOLE, SPLIT, SPLIT)
    )


class Sharded(Objective):
    """Batches go in bundles, with one on each device."""

    def __init__(
        self,
        problem: Problem,
        quadrature: Quadrature,
        rule: TimeRule,
        chunk: int | None,
        mesh: Mesh,
    ) -> None:
        self.mesh = mesh
        self.bundles: list[tuple[list[Batch], PyTree]] = []
        super().__init__(problem, quadrature, rule, chunk)

    def place(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: scatter(self.mesh, x, WHOLE), tree)

    def with_rule(self, rule: TimeRule) -> Objective:
        return Sharded(self.problem, self.quadrature, rule, self.chunk, self.mesh)

    def _add(self, group: Group, rows: PyTree, count: int) -> None:
        devices = self.mesh.devices.tolist()
        share, first = -(-count // len(devices)), self._next_row
        chunk, most = self._sizes(self._prepare(group, rows, 0, 1), share)
        size = min(most, chunk << (-(-share // chunk) - 1).bit_length())

        def prepared(start: int) -> PyTree:
            return jax.tree.map(partial(grow, size=size), self._prepare(group, rows, start, size))

        for start in range(0, count, size * len(devices)):
            ends = np.minimum(start + size * np.arange(len(devices) + 1), count).tolist()
            batches = [
                Batch(None, slice(first + a, first + b), size, chunk)
                for a, b in zip(ends, ends[1:], strict=False)
            ]
            local = [
                jax.device_put(prepared(min(ends[k], count - 1)), device)
                for k, device in enumerate(devices)
                if device.process_index == jax.process_index()
            ]

            def join(*parts: jax.Array) -> Array:
                shape = (size * len(devices), *parts[0].shape[1:])
                return jax.make_array_from_single_device_arrays(
                    shape, NamedSharding(self.mesh, SPLIT), list(parts)
                )

            self.batches += [batch for batch in batches if batch.rows.stop > batch.rows.start]
            self.bundles.append((batches, jax.tree.map(join, *local)))

    def sweep(
        self, task: Task, params: Given, levels: Levels, modes: Modes, finish: Finish
    ) -> tuple[PyTree, Array]:
        kernel, found = _kernel(task, self.structure, self.mesh), []
        for batches, prepared in self.bundles:
            schedules, orders = zip(
                *(schedule_chunks(batch, levels) for batch in batches), strict=True
            )
            guesses = np.concatenate([grow(modes[batch.rows], batch.size) for batch in batches])
            schedule = np.concatenate(
                [padded_schedule(schedule, batches[0].size) for schedule in schedules]
            )
            inputs = self.place(params), scatter(self.mesh, guesses), scatter(self.mesh, schedule)
            results, totals = gathered(kernel(self.arrays, prepared, *inputs))
            shares, totals = (np.split(x.astype(float), len(batches)) for x in (results, totals))
            found += [
                (finish(batch, in_order(share, order)), total)
                for batch, share, order, total in zip(batches, shares, orders, totals, strict=True)
            ]
        return joined(found)
