"""A study's results so far, in a file that only the same study can resume."""

import hashlib
import json
import os
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jmjax.numerics.backend import Array
from jmjax.replicating import Program
from jmjax.storage import archive

SAVE_EVERY = 2.0  # seconds


class Checkpoint:
    """The first process keeps the file, and tells the others what is in it."""

    def __init__(self, path: archive.Path | None, program: Program, mesh: Mesh) -> None:
        self.path, self.program, self.saved = path, program, -np.inf
        self.shared = len({device.process_index for device in mesh.devices}) > 1
        self.leads = not self.shared or jax.process_index() == 0
        self.header: dict[str, Any] = {}

    def read(self) -> dict[str, Array]:
        if self.path is None:
            return {}
        content: dict[str, Any] = {}
        if self.leads and os.path.exists(self.path):
            content = archive.read(self.path, "study")
        content = _broadcast(content) if self.shared else content
        identity = hashlib.sha256(json.dumps(self.program.identity()).encode()).hexdigest()
        with archive.intact(self.path):
            same = content.get("identity", identity) == identity
            point = np.asarray(content["point"] if content and same else self.program.point)
            marks, slack = self.program.marks(point)
            saved = np.asarray(content["marks"]) if content else marks
            rows = content["rows"] if content else {}
        if not (same and saved.shape == marks.shape and np.allclose(saved, marks, 0, slack, True)):
            raise ValueError(
                f"{os.fspath(self.path)!r} is the checkpoint of a study with another key, design, "
                "model or options. Choose another file, or delete that one."
            )
        self.header = {"identity": identity, "point": point, "marks": saved}
        return {name: np.asarray(x) for name, x in rows.items()}

    def write(self, rows: dict[str, Array], last: bool) -> None:
        due = last or time.monotonic() > self.saved + SAVE_EVERY
        if self.path is not None and self.leads and due:
            archive.write(self.path, "study", self.header | {"rows": rows})
            self.saved = time.monotonic()


def _broadcast(value: Any) -> Any:
    from jax.experimental.multihost_utils import broadcast_one_to_all

    text = np.frombuffer(json.dumps(value, default=np.ndarray.tolist).encode(), np.uint8)
    size = int(broadcast_one_to_all(np.int32(len(text))))
    return json.loads(np.asarray(broadcast_one_to_all(np.resize(text, size)), np.uint8).tobytes())
