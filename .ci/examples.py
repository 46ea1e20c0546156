"""Run the Python blocks of each page of the manual, in order.

Usage: python .ci/examples.py [--figures] [PAGE ...]

With --figures, the picture that follows a block is drawn again from it.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"```python\n(.*?)```\s*(?:!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL)


def run(page: Path, figures: bool) -> None:
    import matplotlib.pyplot as plt

    import jmjax as jm

    plt.switch_backend("Agg")
    warnings.simplefilter("error", jm.ConvergenceWarning)
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code, picture in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(code, str(page), "exec"), names)
            if picture and figures:
                plt.savefig(DOCS / picture, dpi=80)
            plt.close("all")


def passes(page: Path, flags: list[str]) -> bool:
    done = subprocess.run(
        [sys.executable, __file__, *flags, str(page)], capture_output=True, text=True
    )
    print(
        f"{page.name}: {'failed' if done.returncode else 'ran'}",
        done.stderr * bool(done.returncode),
        flush=True,
    )
    return not done.returncode


if __name__ == "__main__":
    flags = [word for word in sys.argv[1:] if word == "--figures"]
    pages = [Path(word).resolve() for word in sys.argv[1:] if word not in flags]
    if len(pages) == 1:
        run(pages[0], bool(flags))
    else:
        pages = pages or [
            page for page in sorted(DOCS.glob("*.md")) if BLOCK.search(page.read_text("utf-8"))
        ]
        with ThreadPoolExecutor(2) as pool:
            sys.exit(not all(list(pool.map(lambda page: passes(page, flags), pages))))
