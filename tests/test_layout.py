"""Imports run one way, no name is used twice, and every test is run."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import jmjax as jm

PACKAGE = Path(jm.__file__).parent
ROOMS = [
    "numerics",
    "model",
    "integrate",
    "passes",
    "optimise",
    "sampling",
    "simulation",
    "forecast",
    "assess",
    "tables",
    "binding",
    "report",
    "storage",
    "api",
    "studies",
]


def test_a_room_imports_only_from_those_below_it():
    for k, room in enumerate(ROOMS):
        for path in (PACKAGE / room).rglob("*.py"):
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
    assert order.index("jmjax.api.result") < order.index("jmjax.loading")


def trees():
    return {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def test_no_two_things_share_a_name():
    names = Counter(
        node.name
        for path, tree in trees().items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and path.parent.name != "plot"
    )
    protocol = {"init", "step", "unfinished"}  # every loop has these, under its module's name
    assert {name for name, n in names.items() if n > 1 and name[0] != "_"} <= protocol
    files = Counter(path.name for path in trees() if path.name != "__init__.py")
    assert max(files.values()) == 1


def test_the_algorithms_never_ask_which_kind_of_part_they_hold():
    kinds = "gaussian|linear|nonlinear|correlated|proportional|intensity|incidences|misclassified"
    for room in ("integrate", "passes", "optimise", "sampling", "simulation", "forecast"):
        for path in (PACKAGE / room).glob("*.py"):
            imports = re.findall(rf"from jmjax.model.\w+.(?:{kinds}) import (.+)", path.read_text())
            assert set(imports) <= {"VERIFIED"}, path  # which is only a covariate's name


def test_no_public_argument_is_a_bare_any():
    public = {name for owner in (jm, jm.plot, jm.densities) for name in owner.__all__}
    public |= {"Result", "Restrictions", "MarkerSpec"}  # whose members the public classes inherit
    found = []
    for tree in trees().values():
        for top in (node for node in tree.body if getattr(node, "name", None) in public):
            for node in top.body if isinstance(top, ast.ClassDef) else [top]:
                if isinstance(node, ast.FunctionDef) and not re.match("_[a-z]", node.name):
                    typed = [
                        (x.arg, x.annotation) for x in ast.walk(node.args) if type(x) is ast.arg
                    ]
                else:
                    typed = (
                        [(node.target.id, node.annotation)] if type(node) is ast.AnnAssign else []
                    )
                found += [
                    (top.name, name) for name, kind in typed if getattr(kind, "id", "") == "Any"
                ]
    assert not [each for each in found if each[1][0] != "_"]


def test_every_test_file_is_collected():
    root = Path(__file__).parents[1]
    options = ["--collect-only", "-qq", "-n", "0", "-m", "", "-p", "no:cacheprovider"]
    listed = subprocess.run(
        [sys.executable, "-m", "pytest", *options], cwd=root, capture_output=True, text=True
    )
    collected = {root / name for name in re.findall(r"^(tests/.*\.py): \d+$", listed.stdout, re.M)}
    with_tests = {
        path
        for path in (root / "tests").rglob("*.py")
        if re.search(r"^def test_", path.read_text("utf-8"), re.M)
    }
    assert collected == with_tests
