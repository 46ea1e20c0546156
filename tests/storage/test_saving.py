import json
import zipfile
from pathlib import Path

import cohorts
import numpy as np
import pandas as pd
import pytest
from fixtures import make

import jmjax as jm

FIXTURES = Path(make.__file__).parent


@pytest.fixture
def saved(pbc_fit, tmp_path):
    pbc_fit.save(tmp_path / "fit.jm")
    return tmp_path / "fit.jm"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content.decode()) if name == "manifest.json" else content)


@pytest.mark.parametrize(
    "name",
    [
        "fit-v1",
        "posterior-v1",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("fit-v2", "posterior-v2")),
    ],
)
def test_every_released_format_still_opens(name):
    loaded, expected = (
        jm.load(FIXTURES / f"{name}.jm"),
        json.loads((FIXTURES / f"{name}.json").read_text()),
    )
    for key, values in make.figures(loaded).items():
        np.testing.assert_allclose(values, expected[key], atol=2e-3 if key != "table" else 1e-9)


def test_no_rows_are_kept_unless_asked(pbc, pbc_fit, saved):
    with pytest.raises(ValueError, match="without its data"):
        _ = jm.load(saved).effects
    with zipfile.ZipFile(saved) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert not any(len(pbc.ids) in x.shape and x.dtype.kind == "f" for x in arrays)
    pd.testing.assert_frame_equal(jm.load(saved, data=pbc).effects, pbc_fit.effects)
    with pytest.raises(ValueError, match="not the data"):
        jm.load(saved, data=pbc.subset(range(1, 100)))
    pbc_fit.save(saved, data=True)
    pd.testing.assert_frame_equal(jm.load(saved).effects, pbc_fit.effects)


def test_a_damaged_or_newer_file_gets_a_clear_error(saved):
    whole = saved.read_bytes()
    for content in (
        b"",
        b"not a fit",
        whole[: len(whole) // 2],
        whole[:-30],
        whole[:200] + bytes(60) + whole[260:],
    ):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            jm.load(saved)
    saved.write_bytes(whole)
    rewrite(saved, lambda text: text.replace('"version": 2', '"version": 99'))
    with pytest.raises(ValueError, match="version 99, from a newer jmjax"):
        jm.load(saved)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("~ drug + age", "~ open('{}', 'w')"),
        ('"class": "Weibull"', '"class": "Popen"'),
        ('"levels",', '"eval",'),
    ],
)
def test_loading_runs_no_code(saved, tmp_path, old, new):
    rewrite(saved, lambda text: text.replace(old, new.replace("{}", str(tmp_path / "touched"))))
    with pytest.raises(ValueError):
        jm.load(saved)
    assert not (tmp_path / "touched").exists()


def test_a_failed_save_leaves_the_old_file(pbc_fit, saved, monkeypatch):
    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pbc_fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_users_own_parts_are_passed_in_again(tmp_path):
    class Step(jm.Baseline):
        at: float = 0.0

        def bind(self, follow_up):
            return Step(float(np.median(follow_up.events)))

        def breaks(self):
            return np.reshape(self.at, 1) if isinstance(self.at, float) else self.at[None]

        def parameters(self, rate):
            return {"level": np.log(rate), "jump": 0.0}

        def log_hazard(self, params, t):
            return params["level"] + params["jump"] * (t > self.at)

    data = cohorts.data(*cohorts.tables())
    model = jm.Model(None, jm.Hazard("~ x", Step(), None))
    fit = jm.fit(model, data)
    assert fit.log_likelihood == pytest.approx(
        jm.fit(jm.Model(None, jm.Hazard("~ x", jm.Piecewise(pieces=2), None)), data).log_likelihood
    )
    fit.save(tmp_path / "fit.jm")
    for given, message in ((None, "model="), (cohorts.model(), "not the one that was saved")):
        with pytest.raises(ValueError, match=message):
            jm.load(tmp_path / "fit.jm", model=given)
    assert jm.load(tmp_path / "fit.jm", model=model).knots == fit.knots


def test_data_with_other_covariates_are_refused(pbc, saved):
    names = dict(id="id", time="year", stop="years", status="died")
    visits, patients = jm.datasets.pbc()
    jm.load(saved, data=jm.Data(visits[::-1], patients[::-1], **names))
    for age in (patients.age - 50, patients.age.to_numpy()[::-1]):
        with pytest.raises(ValueError, match="not the data"):
            jm.load(saved, data=jm.Data(visits, patients.assign(age=age), **names))
