"""The container: a zip of `manifest.json` and the `.npy` arrays that it points to."""

import io
import json
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from jmjax.report.files import atomic

VERSION = 2
# No file that jmjax writes unpacks to more than this many times its size, even one of zeros.
MOST_COMPRESSION = 300
FilePath = str | os.PathLike[str]


class Absurd(Exception):
    """A file gives a size that does not fit the rest of it."""


def to_manifest(content: dict[str, Any]) -> tuple[str, list[np.ndarray]]:
    """The manifest's text, and the arrays that it points to."""
    arrays: list[np.ndarray] = []

    def pointer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray | jax.Array):
            raise TypeError(f"Cannot save {value!r}. Labels and settings must be text or numbers.")
        arrays.append(np.asarray(value))
        return {"$array": len(arrays) - 1}

    return json.dumps(content, default=pointer, indent=1), arrays


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    manifest, arrays = to_manifest({"format": "jmjax", "version": VERSION, "kind": kind, **content})
    with (
        atomic(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", manifest)
        for k, array in enumerate(arrays):
            with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write_or_warn(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """For a checkpoint: a disk that fills up must not cost the results that are in memory."""
    try:
        write(path, kind, content)
    except OSError as error:
        warnings.warn(f"The checkpoint could not be written: {error}", stacklevel=4)


@contextmanager
def intact(path: FilePath) -> Iterator[None]:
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
        Absurd,
    ) as error:
        raise damaged(path, error) from error


def damaged(path: FilePath, why: object) -> ValueError:
    return ValueError(
        f"{os.fspath(path)!r} is truncated or damaged, "
        f"or was not written by jmjax ({why}). Restore "
        "it from a copy, or save it again."
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the size that the archive declares for it is ever unpacked."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(content: bytes) -> np.ndarray:
    """An array, whose header must not claim more than is there, as that much is allocated."""
    member, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(member) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(member)
    claimed = math.prod(shape) * dtype.itemsize
    empty = not claimed and math.prod(filter(None, shape)) > 2**32
    if dtype.kind not in "biuf" or claimed != len(content) - member.tell() or empty:
        raise ValueError(f"an array of {len(content):,} bytes claims the shape {shape}")
    return npy.read_array(io.BytesIO(content), allow_pickle=False)


def read_archive(path: FilePath, *kinds: str) -> dict[str, Any]:
    with open(path, "rb") as file, intact(path):
        try:
            with zipfile.ZipFile(file) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                if unpacked > MOST_COMPRESSION * os.fstat(file.fileno()).st_size:
                    raise ValueError(f"it would unpack to an absurd {unpacked:,} bytes")
                array = cache(lambda k: _array(_member(archive, f"arrays/{k}.npy")))

                def decode(value: dict[str, Any]) -> Any:
                    return array(int(value["$array"])) if set(value) == {"$array"} else value

                text = _member(archive, "manifest.json")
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
