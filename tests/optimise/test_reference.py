"""Default fits against those of a separate implementation."""

import numpy as np
import pytest

import jmjax as jm

pytestmark = pytest.mark.optimised
CASES = ["pbc-weibull", "aids-piecewise", "pbc-slope", "pbc-competing", "illness-death", "affine"]
CASES += ["pbc-cox", "centres"]
SLOW = ["affine-nonlinear", "pbc-serial"]


@pytest.mark.filterwarnings("ignore::jmjax.DataWarning")
@pytest.mark.parametrize("name", [*CASES, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_meets_the_tolerances(shared, name):
    model, data = getattr(shared, name.replace("-", "_"))()
    fit = jm.fit(model, data())
    assert fit.converged
    assert max(shared.discrepancy(fit, name.removesuffix("-nonlinear"))) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jmjax.DataWarning", "ignore:The fit is singular")
@pytest.mark.parametrize("name", ["pbc-five-markers", "pbc-singular", "pbc-mixed"])
def test_many_markers_meet_the_tolerances(shared, name):
    model, data = getattr(shared, name.replace("-", "_"))()
    fit = jm.fit(model, data())
    assert fit.converged and fit.singular == (name == "pbc-singular")
    assert max(shared.discrepancy(fit, name)) < 0.02 and np.isfinite(fit.table["se"]).all()


def test_a_marker_in_centres_has_the_likelihood_that_lme4_gives(shared):
    model, data = shared.centres()
    assert abs(jm.fit(jm.Model(model.markers, None), data()).log_likelihood + 2676.4433) < 0.002


def test_the_shipped_data_give_the_reference_fit(pbc_fit):
    import cases

    assert max(cases.discrepancy(pbc_fit, "pbc-weibull")) < 0.02


@pytest.mark.parametrize("name", ["pbc-weibull", "illness-death"])
@pytest.mark.slow
def test_single_precision(shared, name):
    model, data = getattr(shared, name.replace("-", "_"))()
    fit = jm.fit(model, data(), dtype="float32")
    assert fit.converged
    assert max(shared.discrepancy(fit, name)) < 0.05


@pytest.mark.filterwarnings("ignore::jmjax.DataWarning")
@pytest.mark.slow
def test_stochastic_gradient_lands_near_the_maximum(shared):
    model, data = shared.affine()
    fit = jm.fit(model, data(), optimizer=jm.StochasticGradient())
    _, estimates, errors = shared.discrepancy(fit, "affine")
    assert fit.converged and estimates < 0.3 and errors < 0.05
    assert len(fit.history) > 200 and np.isfinite(fit.history[list(fit.params)]).all().all()
