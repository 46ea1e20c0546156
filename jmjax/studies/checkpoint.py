"""A study's results so far, in a file that only the same study can resume."""

import hashlib
import json
import os
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jmjax.numerics.arrays import Array, Number
from jmjax.optimise.optax_steps import characteristic_moves
from jmjax.passes.sharding import broadcast, processes_of
from jmjax.report.files import check_writable
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK
from jmjax.storage import archive, migrations
from jmjax.storage.archive import FilePath
from jmjax.studies.grid_of_methods import Cell, Grid, Lane
from jmjax.studies.program import Program

SAVE_EVERY = 2.0  # seconds, or ten times as long as saving takes


class Checkpoint:
    """The first process keeps the file, and tells the others what is in it."""

    def __init__(self, path: FilePath | None, mesh: Mesh) -> None:
        self.path, self.due, self.count = path, -np.inf, 0
        shared = len(processes_of(mesh)) > 1
        self.leads = not shared or jax.process_index() == 0
        content: dict[str, Any] = {}
        if path is not None and self.leads and os.path.exists(path):
            content = archive.read_archive(path, "study")
        content = broadcast(content, 0) if shared and path is not None else content
        if path is not None and self.leads and not content:
            check_writable(path)
        with archive.intact(path or ""):
            content = migrations.upgrade_checkpoint(content) if content else {}
        self.saved: list[dict[str, Any]] = content.get("cells", [])
        self.crude_start = bool(content.get("crude_start"))
        self.signatures: list[dict[str, Any]] = []

    def resume(self, grid: Grid, replicates: int) -> None:
        """Give each cell its results so far, once it is sure that they are this study's. The study
        may have more scenarios or methods than the file, and not fewer."""
        if self.path is None:
            return
        left = list(self.saved)
        for lane in grid.lanes:
            for cell in lane.cells:
                with archive.intact(self.path):
                    own = [x for x in left if x["labels"] in (None, cell.tally.labels)][:1]
                    left = [x for x in left if not any(x is each for each in own)]
                    self.signatures.append(self._resumed(grid, lane, cell, *own))
        self.count = sum(len(cell.tally) for cell in grid.cells)
        if left:
            self._refuse()
        if self.leads and self.saved and any(x.done < replicates for x in grid.lanes):
            check_writable(self.path)

    def _resumed(
        self, grid: Grid, lane: Lane, cell: Cell, saved: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """What tells this cell from another study's."""
        method, tally = cell.method, cell.tally
        identity = hashlib.sha256(json.dumps(method.identity()).encode()).hexdigest()
        moves = characteristic_moves(method.optimizer)
        if saved is None:
            marks = method.marks(method.point)[0]
            return dict(identity=identity, point=method.point, marks=marks, optimizer=moves)
        if saved["identity"] != identity:
            self._refuse()
        point, marks = np.asarray(saved["point"]), np.asarray(saved["marks"])
        rows: dict[str, Array] = {name: np.asarray(x) for name, x in saved["rows"].items()}
        found, slack = method.marks(point)
        same = _close(marks, found, 0, slack)
        if same and saved["optimizer"] is not None:
            same = _close(np.asarray(saved["optimizer"]), moves, 1e-3, 0)
        elif same and len(moves):  # the file does not say, so see what it finds
            same = _same_first_row(rows, grid.run(lane, [cell], np.arange(1))[0][0].values)
        if not same:
            self._refuse()
        if isinstance(method, Program) and rows:
            draws = method.chains and method.chains.kept * DRAWS_PER_BLOCK
            migrations.fill_replicates(rows, draws)
        tally.rows, tally.errors = rows, dict(saved["errors"])
        tally.names = list(saved["names"] or tally.names)
        return dict(identity=identity, point=point, marks=marks, optimizer=moves)

    def _refuse(self) -> None:
        raise ValueError(
            f"{os.fspath(self.path or '')!r} is the checkpoint of a study with another key, "
            "design, model, optimiser or options. Choose another file, or delete that one."
        )

    def write(self, grid: Grid, now: bool = False) -> None:
        count = sum(len(cell.tally) for cell in grid.cells)
        due = count > self.count and (now or time.monotonic() > self.due)
        if self.path is not None and self.leads and due:
            self.count = count
            began, pairs = time.monotonic(), zip(self.signatures, grid.cells, strict=True)
            cells = [signature | vars(cell.tally) for signature, cell in pairs]
            content = {"cells": cells, "crude_start": self.crude_start}
            archive.write_or_warn(self.path, "study", content)
            self.due = time.monotonic() + max(SAVE_EVERY, 10 * (time.monotonic() - began))


def _close(saved: Array, found: Array, relative: float, absolute: Number) -> bool:
    return saved.shape == found.shape and np.allclose(saved, found, relative, absolute, True)


def _same_first_row(rows: Mapping[str, Array], again: dict[str, Array]) -> bool:
    if rows["outcome"][0] != again["outcome"]:
        return False
    slack = 0.05 * np.nan_to_num(rows["se"][0]) + 1e-9
    return bool(again["outcome"]) or _close(rows["estimate"][0], again["estimate"], 0, slack)
