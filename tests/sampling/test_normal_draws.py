"""Draws from a fit's normal approximation have the standard errors that the fit reports."""

import cohorts
import jax
import numpy as np
import pytest

import jmjax as jm


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize("seed", range(4))
def test_near_a_singular_covariance_the_variances_are_not_inflated(seed):
    visits, events = cohorts.tables(150, seed)
    rng = np.random.default_rng(seed)
    # The first marker has hardly any slope of its own, so the later columns of the root can turn.
    level = rng.normal(size=(151, 2))[visits.id] @ [1, 0] + rng.normal(size=len(visits))
    level += 0.1 * rng.normal(size=151)[visits.id] * visits.t
    markers = [jm.Marker(f"{name} ~ t", "~ t") for name in ("flat", "y", "w")]
    fit = jm.fit(jm.Model(markers, None), cohorts.data(visits.assign(flat=level), events))
    drawn = fit._parameter_draws(4000, jax.random.key(0))
    for name in ("y:var(Intercept)", "y:var(t)", "w:var(Intercept)"):
        own, row = drawn[:, fit.table.index.get_loc(name)], fit.table.loc[name]
        assert abs(own.mean() - row.estimate) < 0.35 * row.se
        assert own.std() == pytest.approx(row.se, rel=0.2)
    matrices = drawn[:, np.array(fit._layout.effects)]
    assert np.linalg.eigvalsh(matrices).min() > -1e-12


def test_an_ordinary_variance_keeps_its_skew(pbc_fit):
    def variance(p):
        return p["log(bili):var(year)"]

    by_draws = jm.derive(pbc_fit, variance, method="draws").iloc[0]
    assert by_draws.upper - by_draws.estimate > 1.1 * (by_draws.estimate - by_draws.lower)
    assert by_draws.se == pytest.approx(pbc_fit.table.se["log(bili):var(year)"], rel=0.05)
