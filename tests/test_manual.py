"""The public names are the documented ones, and the check of printed output has teeth."""

import inspect
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import jmjax as jm

ROOT = Path(__file__).parents[1]
OWNERS = {"": jm, "plot.": jm.plot, "densities.": jm.densities, "datasets.": jm.datasets}
PUBLIC = {
    prefix + name: getattr(owner, name)
    for prefix, owner in OWNERS.items()
    for name in owner.__all__
    if not inspect.ismodule(getattr(owner, name))
}
RESULTS = {
    "Fit",
    "Posterior",
    "JMFit",
    "Study",
    "Paths",
    "Problem",
    "Whitened",
    "Estimate",
    "Bootstrap",
}
DESCRIBED_BY_ATTRIBUTES = {"Status", "Subject", "Trajectory", "Visit"}


def read(path):
    return (ROOT / path).read_text("utf-8")


def test_the_index_and_the_reference_list_each_public_name_once():
    rows = re.findall(r"^\| \[.*?\]\((.*?)\) \| (.*) \|$", read("docs/api.md"), re.M)
    listed = []
    for page, names in rows:
        listed += (names := re.findall("`(.*?)`", names))
        assert re.findall(r"^::: jmjax\.(.*)", read(f"docs/{page}"), re.M) == names
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_the_arguments_the_result_and_an_example(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__)
    assert "\nExamples:\n    >>> " in text
    assert inspect.isclass(thing) or "\nReturns:\n" in text
    if name not in RESULTS | DESCRIBED_BY_ATTRIBUTES and not hasattr(thing, "with_traceback"):
        section = re.search(r"^Args:\n(.*?)\n\n", text, re.M | re.S)
        described = re.findall(r"^    \**(\w+): ", section[1], re.M) if section else []
        assert described == list(inspect.signature(thing).parameters)


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads(read("pyproject.toml"))["project"]["version"] == jm.__version__
    assert f"\nversion: {jm.__version__}\n" in read("CITATION.cff")
    assert re.search("^## (.*)", read("CHANGELOG.md"), re.M)[1] == jm.__version__


@pytest.mark.parametrize(
    ("shown", "found", "same"),
    [
        ("age  1.35  312", "age   1.36 312", True),
        ("age  1.35  312", "age  1.37  312", False),
        ("age  1.35  312", "age  1.35  313", False),
        ("age  1.35  312", "sex  1.35  312", False),
        ("age  0.35", "age -0.35", False),
        ("-1891.567", "-1891.667", False),
        ("p=2.1e-30", "p=2.4e-30", True),
        ("p=2.1e-30", "p=0.2", False),
        ("", "1.35", False),
    ],
)
def test_output_may_differ_only_by_rounding(shown, found, same):
    assert runpy.run_path(ROOT / ".ci/printed.py")["agrees"](shown, found) == same
