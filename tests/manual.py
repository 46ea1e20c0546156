"""The manual's code, for the tests and benchmarks that hold it to its word."""

import re
from pathlib import Path


def run(page, *markers):
    """The names defined by those of a page's Python blocks that hold any of the markers."""
    text, names = (Path(__file__).parents[1] / "docs" / page).read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if any(marker in block for marker in markers):
            exec(block, names)
    return names
