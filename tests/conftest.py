import gc
from pathlib import Path

import jax
import pytest

import jmjax as jm

SLOWEST = ("test_incidence", "test_study", "test_likelihood", "test_every_model", "test_predict")
# Compiled code takes memory maps. Linux allows a process 65,530, and XLA crashes beyond them.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 35_000


def pytest_collection_finish():
    """Tracing makes many small objects, and the collector would spend a twentieth of the time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that neither worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests are nearly all compilation, so only those that ask get optimised code."""
    quickly = item.get_closest_marker("optimised") is None
    crowded = MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS
    if crowded or quickly != jax.config.read("jax_disable_most_optimizations"):
        jax.config.update("jax_disable_most_optimizations", quickly)
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    import cases

    if cases.folder() is None:
        pytest.skip("JMJAX_DATA does not name the folder of reference data")
    return cases


@pytest.fixture(scope="session")
def pbc():
    visits, patients = jm.datasets.pbc()
    return jm.Data(visits, patients, id="id", time="year", stop="years", status="died")


@pytest.fixture(scope="session")
def pbc_fit(pbc):
    marker = jm.Marker("log(bili) ~ year * drug", random="~ year")
    return jm.fit(jm.Model(marker, jm.Hazard("~ drug + age")), pbc)
