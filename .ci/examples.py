"""Run the Python blocks of each page of the manual, and check the output that follows them.

Usage: python .ci/examples.py [--write] [PAGE ...]

With --write, each block's output and picture are made again. A block that holds a Markov chain's
output follows the line <!-- random -->.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from printed import agrees, set_up

ROOT = Path(__file__).resolve().parents[1]
SLOWEST = "pure.md"  # it goes first, or one core would be left alone with it at the end
BLOCK = re.compile(
    r"(?P<source>(?P<random><!-- random -->\n)?```python\n(?P<code>.*?)```\n)"
    r"(?:\n```output\n(?P<output>.*?)```\n)?"
    r"(?P<figure>\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)


def run(page: Path, write: bool) -> list[str]:
    """The blocks whose output is out of date."""
    import matplotlib.pyplot as plt

    set_up()
    names, stale = {"__name__": "__main__"}, []

    def one(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block["code"], str(page), "exec"), names)
        found = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        if not agrees(block["output"] or "", found, bool(block["random"])):
            stale.append(f"{block['code']}\nnow prints\n\n{found}")
        if block["picture"] and write:
            plt.savefig(page.parent / block["picture"], dpi=80)
        plt.close("all")
        output = f"\n```output\n{found}```\n" if found else ""
        return block["source"] + output + (block["figure"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(one, page.read_text("utf-8"))
    if write:
        page.write_text(text, "utf-8")
    return [] if write else stale


def passes(page: Path, flags: list[str]) -> bool:
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, __file__, *flags, str(page)], capture_output=True, text=True
    )
    print(
        f"{page.name}: {'failed' if done.returncode else 'ran'}",
        f"in {time.perf_counter() - began:.0f} s",
        done.stderr * bool(done.returncode),
        flush=True,
    )
    return not done.returncode


if __name__ == "__main__":
    flags = [word for word in sys.argv[1:] if word == "--write"]
    pages = [Path(word).resolve() for word in sys.argv[1:] if word not in flags]
    if len(pages) == 1:
        sys.exit("\n".join(run(pages[0], bool(flags))) or None)
    every = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    every.sort(key=lambda page: page.name != SLOWEST)
    pages = pages or [page for page in every if BLOCK.search(page.read_text("utf-8"))]
    with ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(lambda page: passes(page, flags), pages))))
