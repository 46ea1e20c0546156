"""Progress bars that appear only when the work is long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jmjax.numerics.backend import in_worker, is_watched, watched_by
from jmjax.numerics.precision import on_host

DELAY, HEARTBEAT = 3.0, 0.5  # seconds
LOG_DELAY, LOG_INTERVAL = 60.0, 15.0  # where nobody is watching


@contextmanager
def bar(
    progress: bool | None, description: str, logged: bool = False, **options: Any
) -> Iterator[Any]:
    """`progress` None shows the bar after a delay, in a terminal or a notebook. A bar that is
    `logged` also shows anywhere else, after a longer one.

    Its clock keeps running through a compilation or a long pass, when there is no step to report.
    """
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    wanted, ended = watched if progress is None else progress, threading.Event()
    options |= dict(delay=0 if progress else DELAY, leave=False, miniters=0, smoothing=0)
    if logged and progress is None and not watched and sys.stderr:
        wanted, options = True, options | dict(delay=LOG_DELAY, mininterval=LOG_INTERVAL)
    with tqdm(desc=description, disable=not wanted, **options) as shown:

        def beat() -> None:
            while not ended.wait(HEARTBEAT):
                shown.update(0)

        heart = threading.Thread(target=beat, daemon=True)
        if wanted:
            heart.start()
        try:
            yield shown
        finally:
            ended.set()
            if wanted:
                heart.join()


@contextmanager
def working(description: str) -> Iterator[None]:
    """The body of a verb, with a bar that counts its jobs. Their total grows if a rule has to be
    refined. A verb that another calls adds to that one's bar."""
    if is_watched() or in_worker():
        with on_host():
            yield
        return
    form = "{desc}: {n_fmt} of {total_fmt} steps so far [{elapsed}]"
    with on_host(), bar(None, description, logged=True, total=1, bar_format=form) as shown:

        def tell(added: int, done: int) -> None:
            shown.total += added
            shown.update(done)

        with watched_by(tell):
            yield


def advance(shown: Any, done: int, total: int, first: bool) -> None:
    """Move a bar on. The `first` step included the compiling, so the time left leaves it out."""
    if shown.disable:
        return
    now, shown.total = time.monotonic(), max(total, done)
    if first:
        shown.since = now, done
        shown.bar_format = "{l_bar}{bar}| {n_fmt}/{total_fmt}{unit} [{elapsed}{postfix}]"
    elif (made := done - shown.since[1]) > 0:
        left = (shown.total - done) * (now - shown.since[0]) / made
        shown.set_postfix_str(f"about {shown.format_interval(left)} left", refresh=False)
    shown.update(done - shown.n)
