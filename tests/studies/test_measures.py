"""The performance measures, against Morris, White and Crowther's Table 6."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

RNG = np.random.default_rng(0)


def made_up(studies, size):
    """Two methods whose estimates are correlated."""
    shared = RNG.normal(size=(studies, size))
    frames = [
        pd.DataFrame(
            dict(
                run=np.arange(studies).repeat(size),
                method=name,
                replicate=np.tile(np.arange(size), studies),
                parameter="b",
                truth=1.0,
                estimate=(mean + 0.3 * shared + own * RNG.normal(size=shared.shape)).ravel(),
                se=RNG.gamma(50, 0.01, studies * size),
            )
        )
        for name, mean, own in (("a", 1.2, 0.4), ("b", 0.9, 0.2))
    ]
    return pd.concat(frames, ignore_index=True)


def test_each_measure_and_its_error_is_the_papers():
    frame = made_up(1, 60).assign(converged=lambda x: x.replicate != 7)
    a, b = (frame[(frame.method == name) & frame.converged] for name in "ab")
    x, se, n = a.estimate.to_numpy(), a.se.to_numpy(), 59
    empirical, model, mse = x.std(ddof=1), np.mean(se**2) ** 0.5, np.mean((x - 1) ** 2)

    def share(flags):
        return flags.mean(), (flags.mean() * (1 - flags.mean()) / n) ** 0.5

    of_variance = np.var(se**2, ddof=1) / (4 * n * model**4)
    expected = {
        "bias": (x.mean() - 1, (np.sum((x - x.mean()) ** 2) / (n * (n - 1))) ** 0.5),
        "empirical_sd": (empirical, empirical / (2 * (n - 1)) ** 0.5),
        "mse": (mse, (np.sum(((x - 1) ** 2 - mse) ** 2) / (n * (n - 1))) ** 0.5),
        "model_se": (model, model * of_variance**0.5),
        "model_se_error": (
            100 * (model / empirical - 1),
            100 * model / empirical * (of_variance + 1 / (2 * (n - 1))) ** 0.5,
        ),
        "coverage": share(abs(x - 1) <= 1.959964 * se),
        "bias_eliminated_coverage": share(abs(x - x.mean()) <= 1.959964 * se),
        "power": share(abs(x - 0.5) > 1.959964 * se),
    }
    row = jm.performance(frame, null={"b": 0.5}).loc[0, "a", "b"]
    for name, pair in expected.items():
        np.testing.assert_allclose(row[[name, f"{name}_mcse"]], pair, rtol=1e-10)

    ratio, tie = (empirical / b.estimate.std()) ** 2, np.corrcoef(x, b.estimate)[0, 1]
    row, gaps = jm.performance(frame, versus="a").loc[0, "b", "b"], b.estimate - x
    np.testing.assert_allclose(
        row[["relative_precision", "relative_precision_mcse", "difference", "difference_mcse"]],
        [100 * (ratio - 1), 200 * ratio * ((1 - tie**2) / (n - 1)) ** 0.5, gaps.mean(), gaps.sem()],
    )


def test_monte_carlo_errors_match_the_spread_of_many_studies():
    frame = made_up(500, 200)
    for table in jm.performance(frame).xs("a", level=1), jm.performance(frame, versus="a"):
        for name in (x for x in table if f"{x}_mcse" in table and "eliminated" not in x):
            assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.1), name


def test_an_interval_that_cannot_hold_0_is_no_test_of_it():
    frame = pd.DataFrame(dict(parameter="sd", estimate=[1.0, 2, 3]))
    frame = frame.assign(lower=frame.estimate / 1.5, upper=frame.estimate * 1.5)
    assert np.isnan(jm.performance(frame).power["sd"])
    assert jm.performance(frame, null={"sd": 1}).power["sd"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="estimate"), "no column 'estimate'"),
        (lambda x: x.drop(columns="run"), "two rows for one"),
        (lambda x: x.assign(seconds=np.arange(len(x))), "Name the columns"),
        (lambda x: x.assign(se="wide"), "must be numbers"),
        (lambda x: x.assign(converged="no"), "True or False"),
    ],
)
def test_a_frame_of_another_form_is_refused(change, message):
    with pytest.raises(jm.DataError, match=message):
        jm.performance(change(made_up(2, 5)))


def test_the_plots_draw_the_measures():
    frame = made_up(2, 40)
    table = jm.performance(frame)
    points = jm.plot.lollipop(frame, "b").lines[0].get_xdata()
    np.testing.assert_allclose(points, table.bias.xs("a", level=1))
    steps = jm.plot.nested_loop(frame, "b", "coverage").patches[1].get_data().values
    np.testing.assert_allclose(steps, table.coverage.xs("b", level=1))
    assert f"{table.coverage[1, 'b', 'b']:.1%}" in jm.plot.zipper(frame, "b")[3].get_title()
    plt.close("all")
