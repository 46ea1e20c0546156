"""The container: a zip of `manifest.json` and the `.npy` arrays that it points to."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jmjax.report.files import atomic

VERSION = 1
Path = str | os.PathLike[str]


def write(path: Path, kind: str, content: dict[str, Any]) -> None:
    arrays: list[Any] = []

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray | jax.Array):
            raise TypeError(f"Cannot save {value!r}. Labels and settings must be text or numbers.")
        arrays.append(np.asarray(value))
        return {"$array": len(arrays) - 1}

    manifest = json.dumps(
        {"format": "jmjax", "version": VERSION, "kind": kind, **content}, default=encode, indent=1
    )
    with (
        atomic(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", manifest)
        for k, array in enumerate(arrays):
            with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def intact(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading a file's contents means that they are damaged."""
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        AttributeError,
        NotImplementedError,
    ) as error:
        raise damaged(path, error) from error


def damaged(path: Path, why: object) -> ValueError:
    return ValueError(
        f"{os.fspath(path)!r} is truncated or damaged, "
        f"or was not written by jmjax ({why}). Restore "
        "it from a copy, or save it again."
    )


def read(path: Path, *kinds: str) -> dict[str, Any]:
    with open(path, "rb") as file, intact(path):
        try:
            with zipfile.ZipFile(file) as archive:

                def decode(value: dict[str, Any]) -> Any:
                    if set(value) != {"$array"}:
                        return value
                    member = io.BytesIO(archive.read(f"arrays/{int(value['$array'])}.npy"))
                    return np.lib.format.read_array(member, allow_pickle=False)

                text = archive.read("manifest.json")
                head = json.loads(text)
                newer = head["format"] == "jmjax" and head["version"] > VERSION
                content = head if newer else json.loads(text, object_hook=decode)
        except (ValueError, TypeError, OSError, RuntimeError) as error:
            raise damaged(path, error) from error
    if newer:
        raise ValueError(
            f"{os.fspath(path)!r} has format version {head['version']}, "
            "from a newer jmjax; this one "
            f"reads up to version {VERSION}. Upgrade jmjax."
        )
    if content["format"] != "jmjax" or content.get("kind") not in kinds:
        raise ValueError(
            f"{os.fspath(path)!r} holds a {content.get('kind')}, not a {' or a '.join(kinds)}."
        )
    return content
