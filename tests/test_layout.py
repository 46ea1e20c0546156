"""Imports run one way, and the public names are the documented ones."""

import ast
import graphlib
import re
from pathlib import Path

import jmjax as jm

PACKAGE = Path(jm.__file__).parent
ROOMS = [
    "numerics",
    "model",
    "integrate",
    "infer",
    "simulation",
    "forecast",
    "tables",
    "report",
    "storage",
]


def test_a_room_imports_only_from_those_below_it():
    for k, room in enumerate(ROOMS):
        for path in (PACKAGE / room).glob("*.py"):
            text = path.read_text("utf-8")
            assert set(re.findall(r"from jmjax\.?(\w*)", text)) <= {"errors", *ROOMS[: k + 1]}, path
            assert k >= ROOMS.index("tables") or "import pandas" not in text, path


def test_no_modules_import_each_other_in_a_circle():
    needs = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(["jmjax", *path.relative_to(PACKAGE).with_suffix("").parts])
        needs[name] = [
            each
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for each in (node.module, *(f"{node.module}.{x.name}" for x in node.names))
        ]
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("jmjax.results") < order.index("jmjax.saving")


def test_every_public_name_is_in_the_manual_and_has_a_docstring():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    for owner in (jm, jm.plot):
        for name in owner.__all__:
            assert re.search(rf"`(plot\.)?{name}\b", page) and getattr(owner, name).__doc__, name
