"""Simulated futures of subjects, from their history up to a landmark."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times, refuse_beyond_events
from jmjax.api.forecaster import Forecast
from jmjax.api.result import Result
from jmjax.errors import suggest
from jmjax.forecast.of_states import FuturePath
from jmjax.model.options import listed
from jmjax.numerics import ties
from jmjax.numerics.arrays import Array, Key
from jmjax.numerics.keys import check_key
from jmjax.report.progress import working
from jmjax.simulation.transition_times import transition_cap
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame
from jmjax.tables.labels import label_text


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Simulated futures. Each method gives a frame with a row for each subject and a column for
    each draw.

    Attributes:
        times: an array [subjects, draws, steps] of the landmark and then each transition's time,
            padded with infinity.
        states: likewise, the index in `labels` of the state from then on, padded with -1.
        effects: an array [subjects, draws, effects], as drawn for each path.
        ids: the subjects.
        labels: the states.
        horizon: the time at which the paths end.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> paths = jm.predict_paths(jax.random.key(0), fit, data.subset([2]), 10, landmark=4)
        >>> paths.state_at(8).shape
        (1, 1000)
    """

    ids: pd.Index
    labels: tuple[Hashable, ...]
    horizon: float
    times: Array
    states: Array
    effects: Array

    def _among(self, states: Hashable | Sequence[Hashable]) -> Array:
        known = [label_text(each) for each in self.labels]
        wanted = listed(sorted(states, key=str) if isinstance(states, set) else states)
        for state in wanted:
            if label_text(state) not in known:
                raise ValueError(f"There is no state {state!r}. {suggest(state, self.labels)}")
        return np.isin(self.states, [known.index(label_text(state)) for state in wanted])

    def state_at(self, time: float) -> pd.DataFrame:
        """The last state entered at or before `time`."""
        first = self.times[:, 0, 0].max()
        if ties.before(time, first) or ties.before(self.horizon, time) or np.isnan(time):
            raise ValueError(
                f"The paths run from the landmark to {self.horizon:g}, not to {time!r}."
            )
        step = np.sum(self.times <= max(time, first), -1, keepdims=True) - 1
        return pd.DataFrame(
            np.array(self.labels, object)[np.take_along_axis(self.states, step, -1)[..., 0]],
            self.ids,
        )

    def hitting_time(self, states: Hashable | Sequence[Hashable]) -> pd.DataFrame:
        """When a state, or any of a list, is first occupied; infinity if not by the horizon."""
        return pd.DataFrame(np.where(self._among(states), self.times, np.inf).min(-1), self.ids)

    def time_in(self, states: Hashable | Sequence[Hashable]) -> pd.DataFrame:
        """The time spent in a state, or in any of a list, up to the horizon."""
        stays = np.diff(np.minimum(self.times, self.horizon), append=self.horizon)
        return pd.DataFrame(np.sum(stays * self._among(states), -1), self.ids)

    def count(self, source: Hashable, target: Hashable) -> pd.DataFrame:
        """How often a transition is made up to the horizon. For a recurrent event, the source and
        the target are the same state."""
        made = self._among(source)[..., :-1] & self._among(target)[..., 1:]
        return pd.DataFrame(made.sum(-1), self.ids)

    def apply(self, function: Callable[[Array, list[Hashable]], Any]) -> pd.DataFrame:
        """Your own `function(times, states)` of each path, which starts at the landmark."""
        rows = [
            [
                function(t[s >= 0], [self.labels[k] for k in s[s >= 0]])
                for t, s in zip(*own, strict=True)
            ]
            for own in zip(self.times, self.states, strict=True)
        ]
        return pd.DataFrame(rows, self.ids)


def predict_paths(
    key: Key,
    fit: Result,
    data: Data,
    horizon: float,
    landmark: float | None = None,
    *,
    draws: int = 1000,
    uncertainty: bool = True,
    max_transitions: int | None = None,
    doses: Frame | None = None,
) -> Paths:
    """Simulate each subject's future, for questions that a table of probabilities cannot answer.

    Each path has its own random effects, drawn given the subject's history.

    Args:
        key: a `jax.random.key`.
        fit: the result of `fit`, `sample` or `load`.
        data: known or new subjects, as for `predict_states`.
        horizon: the time up to which to simulate.
        landmark: the time from which to simulate. The default is the end of each one's follow-up.
        draws: how many paths to make for each subject.
        uncertainty: whether each path also has its own draw of the parameters.
        max_transitions: the cap on a path, as for `Simulator`.
        doses: as for `predict_states`.

    Returns:
        The `Paths`.

    Examples:
        >>> import jax
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> paths = jm.predict_paths(jax.random.key(0), fit, data.subset([2]), 10, landmark=4)
        >>> paths.time_in("event-free").mean(axis=1).round(1).tolist()
        [4.4]
    """
    check_positive(draws=draws)
    with working("Simulating"):
        forecast = Forecast(fit, data, landmark, check_key(key), "predict", doses=doses)
        refuse_beyond_events(
            forecast.joint, check_times([horizon], float(forecast.landmarks.max()))
        )
        times = np.maximum(float(horizon), forecast.landmarks.max(keepdims=True))
        graph = forecast.joint.events.graph
        cap = transition_cap(graph.depth, max_transitions)
        vectors = (
            fit._parameter_draws(draws, forecast.key)
            if uncertainty
            else np.tile(fit._vector, (draws, 1))
        )
        state, path, effects = jax.tree.map(
            lambda x: x.swapaxes(0, 1), forecast.average.draws(FuturePath(times, cap), vectors)
        )
    if path.capped.any() or np.isnan(path.times).any():
        raise ValueError(
            f"{path.capped.sum()} paths have more than {cap} transitions, "
            f"and {np.isnan(path.times).any(-1).sum()} "
            "are not finite. Raise max_transitions, or choose a nearer horizon."
        )
    every = np.ones((1, draws, 1), int)
    times = np.concatenate([forecast.landmarks[:, None, None] * every, path.times], -1)
    states = np.concatenate([state[..., None].astype(int), path.states], -1)
    return Paths(
        pd.Index(forecast.ids, name="id"), graph.states, float(horizon), times, states, effects
    )
