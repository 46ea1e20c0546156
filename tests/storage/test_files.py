"""Files keep their permissions, leave nothing behind, and are checked before they are trusted."""

import io
import json
import os
import signal
import subprocess
import sys
import zipfile

import cohorts
import jax
import numpy as np
import pytest
from fixtures import kinds

import jmjax as jm
from jmjax.report import files
from jmjax.sampling import mcmc

MODEL = jm.Model(None, jm.Hazard("~ x", jm.Exponential(), None))
DATA = cohorts.data(*cohorts.tables())


@pytest.mark.parametrize("unnamed", [True, False])
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, monkeypatch, mode, unnamed):
    if not unnamed:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_RDWR)  # which fails, as on other file systems
    (path := tmp_path / "fit.jm").touch()
    path.chmod(mode)
    with files.atomic(path) as file:
        file.write(b"rows")
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
    assert path.stat().st_mode & 0o777 == mode and path.read_bytes() == b"rows"
    assert list(tmp_path.iterdir()) == [path]


KILLED = """
import os, runpy, sys
if sys.argv[3] == "named":
    os.O_TMPFILE = os.O_RDWR
with runpy.run_path(sys.argv[1])["atomic"](sys.argv[2]) as file:
    file.write(b"rows" * 10**5)
    os.kill(os.getpid(), 9)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files with no name")
@pytest.mark.parametrize("draft", ["unnamed", "named"])
def test_a_killed_write_leaves_no_rows_for_good(tmp_path, draft):
    (path := tmp_path / "fit.jm").write_bytes(b"old")
    done = subprocess.run([sys.executable, "-c", KILLED, files.__file__, path, draft])
    assert done.returncode == -signal.SIGKILL and path.read_bytes() == b"old"
    assert len(list(tmp_path.iterdir())) == 1 + (draft == "named")
    with files.atomic(path) as file:
        file.write(b"new")
    assert list(tmp_path.iterdir()) == [path]


def test_a_draft_in_use_is_not_taken_for_abandoned(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "O_TMPFILE", os.O_RDWR, raising=False)
    with files.atomic(tmp_path / "fit.jm") as slow:
        with files.atomic(tmp_path / "fit.jm") as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert (tmp_path / "fit.jm").read_bytes() == b"slow"


def huge_header():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, dict(descr="<f8", fortran_order=False, shape=(10**12,))
    )
    return header.getvalue()


def setting(*keys, to):
    def change(members):
        manifest = inner = json.loads(members["manifest.json"])
        for key in keys[:-1]:
            inner = inner[key]
        inner[keys[-1]] = to
        return {"manifest.json": json.dumps(manifest)}

    return change


ABSURD = {
    "an array's shape": ("hashed-ids", lambda members: {"arrays/0.npy": huge_header()}),
    "padding": (
        "hashed-ids",
        lambda members: {"manifest.json": members["manifest.json"] + b" " * 10**7},
    ),
    "subjects": ("hashed-ids", setting("bound", "cohort", "size", to=10**15)),
    "steps": ("hashed-ids", setting("maximum", "steps", to=10**15)),
    "a rule": ("hashed-ids", setting("maximum", "time_level", to=90)),
    "a degree": (
        "hashed-ids",
        setting("bound", "terms", "fixed y", "factors", to=[["powers", ["time"], 10**12]]),
    ),
    "effects": (
        "hashed-ids",
        setting("bound", "terms", "random y", "names", to=list(map(str, range(9999)))),
    ),
    "draws": ("posterior-priors", setting("run", "count", to=10**15)),
    "blocks": ("posterior-priors", setting("run", "warm", to=10**15)),
}


@pytest.mark.parametrize("what", ABSURD)
def test_absurd_sizes_are_refused(tmp_path, what):
    name, change = ABSURD[what]
    with zipfile.ZipFile(kinds.FOLDER / f"{name}.jm") as old:
        members = {each: old.read(each) for each in old.namelist()}
    with zipfile.ZipFile(tmp_path / "fit.jm", "w", zipfile.ZIP_DEFLATED) as new:
        for each, content in (members | change(members)).items():
            new.writestr(each, content)
    with pytest.raises(ValueError, match="damaged"):
        jm.load(tmp_path / "fit.jm")


def test_a_file_of_zeros_is_not_absurd(tmp_path):
    model = jm.Likelihood(lambda p, b, s: -((s["y"] - p["mean"]) ** 2), {"mean": 0.0}, 0)
    jm.fit(model, {"y": np.arange(4.0), "blank": np.zeros((4, 10**6))}).save(
        tmp_path / "f.jm", data=True
    )
    assert jm.load(tmp_path / "f.jm", model=model).params["mean"] == pytest.approx(1.5)


def test_a_run_that_cannot_be_saved_says_so_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(mcmc, "with_priors", lambda *_: pytest.fail("The run began."))
    for path in (tmp_path / "absent" / "run.jm", tmp_path, tmp_path / ("x" * 300)):
        with pytest.raises(OSError):
            jm.sample(jax.random.key(0), MODEL, DATA, checkpoint=path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        kinds.study(tmp_path / "absent" / "study.jm", 10**6)
    with pytest.raises(FileNotFoundError, match="no folder"):
        jm.jmfit(None, None, npieces=2, output=tmp_path / "absent" / "report.rtf")
    odd = jm.Model(None, {frozenset([1]): MODEL.events})
    events = DATA.events.assign(status=[frozenset([1]) if x else 0 for x in DATA.events.status])
    with pytest.raises(TypeError, match="Cannot save"):
        jm.sample(
            jax.random.key(0), odd, cohorts.data(None, events), checkpoint=tmp_path / "run.jm"
        )


@pytest.mark.filterwarnings("ignore::jmjax.ConvergenceWarning")
def test_a_full_disk_does_not_cost_the_draws(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="could not be written"):
        run = jm.sample(
            jax.random.key(0, impl="rbg"), MODEL, DATA, draws=25, checkpoint=tmp_path / "run.jm"
        )
    assert run.draws["event:x"].shape == (4, 25)
