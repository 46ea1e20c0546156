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

from jmjax.api.replicates import Program
from jmjax.numerics.arrays import Array, Number
from jmjax.optimise.optax_steps import characteristic_moves
from jmjax.report.files import check_writable
from jmjax.sampling.mcmc import DRAWS_PER_BLOCK
from jmjax.storage import archive
from jmjax.storage.archive import FilePath

SAVE_EVERY = 2.0  # seconds


class Checkpoint:
    """The first process keeps the file, and tells the others what is in it."""

    def __init__(self, path: FilePath | None, mesh: Mesh) -> None:
        self.path, self.saved = path, -np.inf
        shared = len({device.process_index for device in mesh.devices}) > 1
        self.leads = not shared or jax.process_index() == 0
        self.content: dict[str, Any] = {}
        if path is not None and self.leads and os.path.exists(path):
            self.content = archive.read_archive(path, "study")
        self.content = _broadcast(self.content) if shared and path is not None else self.content
        if path is not None and self.leads and not self.content:
            check_writable(path)
        # Default priors follow the starting values, which at first took no account of held ones.
        self.crude_start = bool(self.content and self.content.get("crude_start", True))

    def resume(self, program: Program, replicates: int) -> dict[str, Array]:
        """The results so far, once it is sure that they are this study's."""
        if self.path is None:
            return {}
        content = self.content
        identity = hashlib.sha256(json.dumps(program.identity()).encode()).hexdigest()
        moves = characteristic_moves(program.settings.optimizer)
        with archive.intact(self.path):
            same = content.get("identity", identity) == identity
            point = np.asarray(content["point"] if content and same else program.point)
            marks, slack = program.marks(point)
            saved = np.asarray(content["marks"]) if content else marks
            rows = {name: np.asarray(x) for name, x in content["rows"].items()} if content else {}
        same = same and _close(saved, marks, 0, slack)
        if same and "optimizer" in content:
            same = _close(np.asarray(content["optimizer"]), moves, 1e-3, 0)
        elif same and content and len(moves):  # the file does not say, so see what it finds
            same = _same_first_row(rows, program.run(np.arange(1)))
        if not same:
            raise ValueError(
                f"{os.fspath(self.path)!r} is the checkpoint of a study with another key, design, "
                "model, optimiser or options. Choose another file, or delete that one."
            )
        if self.leads and rows and len(rows["outcome"]) < replicates:
            check_writable(self.path)
        self.content = {"identity": identity, "point": point, "marks": saved, "optimizer": moves}
        self.content["crude_start"] = self.crude_start
        if rows and program.chains is None:  # at first, no singular fit counted as converged
            rows.setdefault("singular", np.zeros(len(rows["outcome"])))
        elif rows and program.chains:  # at first, no chain was extended
            length = float(program.chains.kept * DRAWS_PER_BLOCK)
            rows.setdefault("draws", np.full(len(rows["outcome"]), length))
        return dict(rows)

    def write(self, rows: dict[str, Array], last: bool) -> None:
        due = last or time.monotonic() > self.saved + SAVE_EVERY
        if self.path is not None and self.leads and due:
            archive.write_or_warn(self.path, "study", self.content | {"rows": rows})
            self.saved = time.monotonic()


def _close(saved: Array, found: Array, relative: float, absolute: Number) -> bool:
    return saved.shape == found.shape and np.allclose(saved, found, relative, absolute, True)


def _same_first_row(rows: Mapping[str, Array], again: dict[str, Array]) -> bool:
    if rows["outcome"][0] != again["outcome"][0]:
        return False
    slack = 0.05 * np.nan_to_num(rows["se"][0]) + 1e-9
    return bool(rows["outcome"][0]) or _close(rows["estimate"][0], again["estimate"][0], 0, slack)


def _broadcast(value: Any) -> Any:
    from jax.experimental.multihost_utils import broadcast_one_to_all

    text = np.frombuffer(json.dumps(value, default=np.ndarray.tolist).encode(), np.uint8)
    size = int(broadcast_one_to_all(np.int32(len(text))))
    return json.loads(np.asarray(broadcast_one_to_all(np.resize(text, size)), np.uint8).tobytes())
