"""Writing a file so that a crash leaves the old one whole, and no stray copy of the new one."""

import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A draft that replaces the file, with the file's permissions, once it is complete.

    On Linux the draft has no name until then, so it vanishes if the process is killed. Elsewhere
    the next write to the same file removes it.
    """
    target = _target(path)
    _remove_abandoned_drafts(target)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        with _open(draft, 0o600 if target.exists() else 0o666) as file:
            _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not draft.exists():
                _name(file, draft)
            _copy_permissions(target, draft)
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now whatever writing the file would raise later."""
    target = _target(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.part")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        message = f"Cannot write {os.fspath(path)!r}: {error.strerror}. Choose another place."
        raise type(error)(message) from None
    draft.unlink(missing_ok=True)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{str(target)!r} is a folder. Give the name of a file in it.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(f"{str(target)!r} is not a file that can be written. Choose another.")
    return target


def _open(draft: Path, mode: int) -> BinaryIO:
    if sys.platform == "linux" and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):  # not every file system has files with no name
            return os.fdopen(os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, mode), "wb")
    return open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))


def _name(file: BinaryIO, draft: Path) -> None:
    folder = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(file.fileno()), draft, src_dir_fd=folder, follow_symlinks=True)
    finally:
        os.close(folder)


def _lock(file: BinaryIO) -> bool:
    """Take the lock that marks a draft as in use. It ends with its process, however that ends."""
    if sys.platform != "win32":  # where a file that is open cannot be removed anyway
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


def _remove_abandoned_drafts(target: Path) -> None:
    pattern = re.compile(rf"\.{re.escape(target.name)}\.[0-9a-f]{{32}}\.part")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            with suppress(OSError):
                with (target.parent / name).open("r+b") as file:
                    abandoned = _lock(file)
                if abandoned:
                    (target.parent / name).unlink()


def _copy_permissions(target: Path, draft: Path) -> None:
    if not target.exists():
        return
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    if sys.platform != "win32":
        with suppress(OSError):
            os.chown(draft, old.st_uid, -1)
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # what the file's group could do must not pass to another group
            mode &= ~stat.S_IRWXG
    os.chmod(draft, mode)
    if sys.platform == "linux":
        with suppress(OSError):  # most files have no access control list
            name = "system.posix_acl_access"
            os.setxattr(draft, name, os.getxattr(target, name))
