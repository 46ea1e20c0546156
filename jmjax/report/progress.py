"""Progress bars that appear only when the work is long."""

import sys
from typing import Any


def bar(progress: bool | None, description: str, **options: Any) -> Any:
    """`progress` None shows the bar after three seconds, in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        desc=description, disable=not shown, delay=0 if progress else 3, leave=False, **options
    )
