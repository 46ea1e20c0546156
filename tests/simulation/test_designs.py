"""Slips in a simulation's design or truth are refused by name, or flagged in a pure draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jmjax as jm

KEY, X = jax.random.key(0), np.arange(6.0) % 2
DESIGN = jm.Design(np.arange(4.0), np.full(6, 5.0), {"x": X, "dose": np.ones((6, 4))})
MODEL = jm.Model(jm.Marker("y ~ dose"), jm.Hazard("~ factor(x)", jm.Exponential(), None))


def having(**covariates):
    return dict(covariates=DESIGN.covariates | covariates)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(start=6.0), "no earlier than its start"),
        (dict(stop=np.inf), "stop must be finite"),
        (dict(stop=np.ones((6, 1))), r"stop has shape \[6, 1\]"),
        (dict(since=1.0), "since must be"),
        (dict(survived=np.nan), "survived is nan"),
        (dict(state=5), "index into Simulator.states"),
        (dict(state=1), "that can be left"),
        (dict(observed={"y": np.ones(6)}), "observed has shape"),
        (dict(covariates={"dose": X}), "'x'"),
        (having(x=np.array(list("ababab"))), "array of numbers"),
        (having(x=X[:, None]), "'x' has shape"),
        (having(x=np.ones((6, 4))), "carry_forward"),
        (having(x=jm.Step(X, [0, 1])), "needs 7 values"),
        (having(x=jm.Step([2, 1], [0, 1, 0])), "must not decrease"),
        (having(x=jm.Step([np.nan], [0, 1])), "not nan"),
        (having(dose=np.where(np.eye(6, 4), np.nan, 1)), "4 of the subjects.*not finite"),
        (having(y=X), "draws 'y'"),
        (having(t=X), "is time"),
    ],
)
def test_a_slip_in_the_design_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.Simulator(MODEL, lambda key: DESIGN._replace(**change), time="t")


def test_a_model_that_cannot_be_drawn_from_is_refused():
    causes = dict.fromkeys("ab", jm.Hazard())
    wrong = jm.Misclassification("true", "~ last(y)")
    for model, message in [
        (jm.Model(None, jm.Hazard("~ 1", jm.BSpline(), None)), "needs knots"),
        (jm.Model([jm.Marker("y ~ t"), jm.Marker("z ~ y")], None), "draws 'y'"),
        (jm.Model(jm.Marker("log(y) ~ t"), causes, misclassification=wrong), r"last\(log\(y\)\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.Simulator(model, lambda key: DESIGN, time="t")
    with pytest.raises(ValueError, match="Did you mean 'x'"):
        jm.Simulator(MODEL, lambda key: DESIGN, time="t", levels={"X": ["a", "b"]})
    with pytest.raises(TypeError, match="function of a key"):
        jm.Simulator(MODEL, DESIGN, time="t")


def test_slips_in_the_truth_and_in_later_designs(x64):
    def design(key):
        """Sound for the key that a simulator checks, and then at fault by turns."""
        turn = jnp.where(jnp.all(key == KEY), 0, 1 + jax.random.bernoulli(key))
        stop, x = jnp.where(turn == 1, 5.0 - 6 * X, 5.0), jnp.where(turn == 2, 2 * X, X)
        return DESIGN._replace(stop=stop, **having(x=x))

    simulator = jm.Simulator(MODEL, design, time="t")
    truth = dict.fromkeys(simulator.names, 1.0) | {"y:dose": jnp.log(2.0)}
    for change, message in [
        ({"y:sigma": -1}, "'y:sigma' must lie strictly between"),
        ({"y:sigma": np.nan}, "'y:sigma' must be one number"),
        ({"y:sigma": [1, 2]}, "'y:sigma' must be one number"),
        ({"y:Sigma": 1}, "Did you mean 'y:sigma'"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulator(KEY, truth | change)
    with pytest.raises(ValueError, match="No value was given for 'y:Intercept'"):
        simulator(KEY, pd.Series({"y:dose": 1.0}))

    variances = jnp.array([-1.0, *np.ones(7)])
    draw = jax.vmap(lambda key, v: simulator(key, truth | {"y:var(Intercept)": v}))
    drawn = draw(jax.random.split(KEY, 8), variances)
    assert drawn.failed[0].all() and np.all(drawn.failed[1:] == X)
    with pytest.raises(ValueError, match="several cohorts"):
        simulator.data(drawn)
    said = []
    for k in range(8):
        with pytest.raises(ValueError, match="could not be simulated") as error:
            simulator.data(jax.tree.map(lambda x, k=k: x[k], drawn))
        said.append(str(error.value))
    assert all(words in " ".join(said) for words in ("its range", "stop must", "never saw"))


def test_designs_that_differ_only_in_a_name_share_no_compilation():
    model = jm.Model(None, jm.Hazard("~ a + b", jm.Exponential(), None))
    truth = {"event:Intercept": 0, "event:a": 0, "event:b": 0}
    for name in "cd":
        design = jm.Design(np.zeros(1), np.ones(6), {"a": X, "b": 1 - X, name: X})
        assert name in jm.simulate(KEY, model, lambda _, x=design: x, truth, time="t").events
