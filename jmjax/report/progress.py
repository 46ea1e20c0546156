"""Progress bars that appear only when the work is long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DELAY, HEARTBEAT = 3.0, 0.5  # seconds


@contextmanager
def bar(progress: bool | None, description: str, **options: Any) -> Iterator[Any]:
    """`progress` None shows the bar after a delay, in a terminal or a notebook.

    Its clock keeps running through a compilation or a long pass, when there is no step to report.
    """
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    wanted, ended = watched if progress is None else progress, threading.Event()
    options |= dict(delay=0 if progress else DELAY, leave=False, miniters=0, smoothing=0)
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
