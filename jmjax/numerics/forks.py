"""JAX hangs in a forked process once it has run in the parent, so jmjax refuses to start it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jax._src.xla_bridge import backends_are_initialized

_parents: list[int] = []  # the processes that JAX had run in when they forked this one


def _note_fork() -> None:
    if backends_are_initialized():
        _parents.append(os.getppid())


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_note_fork)


@contextmanager
def unless_forked() -> Iterator[None]:
    """Work that NumPy does alone, as a small fit is, still goes ahead."""
    if not _parents:
        yield
        return
    try:
        with jax.no_tracing(True), jax.no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "no_execution" not in str(error):
            raise
        raise RuntimeError(
            "This process was forked from one in which JAX had already run, and JAX would hang in "
            "it. Start the workers with multiprocessing.get_context('spawn'). For replicates, "
            "jm.study already uses every core."
        ) from None
