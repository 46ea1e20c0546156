"""Dynamic prediction: states and markers, from a history up to a landmark."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jmjax.api.arguments import check_positive, check_times, refuse_beyond_events
from jmjax.api.forecaster import Forecast, check_tolerance, report_error
from jmjax.api.posterior import Posterior
from jmjax.api.result import Result
from jmjax.errors import DataError, few
from jmjax.forecast.bands import around, summarising, with_interval
from jmjax.forecast.grid import TOLERANCE
from jmjax.forecast.histories import refined, refined_states
from jmjax.forecast.of_markers import MarkerMeans
from jmjax.model.joint import Joint
from jmjax.model.markers import moments
from jmjax.model.markers.ordinal import Ordinal
from jmjax.model.options import choose
from jmjax.numerics.arrays import Key, Times
from jmjax.report.estimates import check_level
from jmjax.report.progress import working
from jmjax.tables.data import Data
from jmjax.tables.frames import Frame


def predict_states(
    fit: Result,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float | None = None,
    *,
    level: float | None = 0.95,
    draws: int = 200,
    key: Key | None = None,
    interval: str = "parameters",
    tolerance: float = TOLERANCE,
    doses: Frame | None = None,
) -> pd.DataFrame:
    """Each subject's chance of being in each state at later times.

    With one event or competing causes, these are the survival and the cumulative incidences.
    Covariates keep the value that they have at the landmark.

    Args:
        fit: from `fit`, `sample` or `load`.
        data: known or new subjects. Only what it holds up to the landmark is used, and only for
            those still followed then and not in an absorbing state.
        times: the times to forecast, on the data's scale.
        landmark: the time at which the forecast is made. None predicts each subject from the end of
            their own follow-up, and leaves out their rows for earlier times.
        level: the coverage of the intervals. None leaves them out.
        draws: how many draws are behind the intervals.
        key: for those draws. The default is fixed.
        interval: "parameters" is for the risk among all who have this history, and carries only the
            parameters' uncertainty. "subject" is for this subject's own risk, and also carries that
            in their effects, as the intervals of JM and JMbayes2 do.
        tolerance: the integrals are refined until no probability changes by more than this.
        doses: for an `OdeMarker`, a table of those to come from the landmark on. It has the data's
            columns of the time and the doses, and of the id unless it is for everyone. By default
            there are none, whatever the data hold after the landmark.

    Returns:
        A frame with `id`, `time`, `state`, `probability`, `lower` and `upper`. Its
        `attrs["error"]` is the largest change at the last refinement.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.predict_states(fit, data.subset([2]), times=[10], landmark=4).round(2)
           id  time       state  probability  lower  upper
        0   2  10.0  event-free         0.48   0.40   0.56
        1   2  10.0       event         0.52   0.44   0.60
    """
    asked = check_times(times, landmark)
    choose("interval", interval, ("parameters", "subject"))
    check_positive(draws=draws)
    check_level(0.95 if level is None else level)
    check_tolerance(tolerance)
    with working("Forecasting"):
        forecast = Forecast(fit, data, landmark, key, "predict", doses=doses)
        times, average = forecast.known(times), forecast.average
        check_times([times.max()], float(forecast.landmarks.min()))
        refuse_beyond_events(forecast.joint, times)
        padded = np.resize(times, -(-len(times) // 4) * 4)  # so that like requests share a kernel
        point, error, chances, levels = refined_states(average, padded, fit._vector, tolerance)
        report_error(error, tolerance)
        columns, posterior = {"probability": point}, isinstance(fit, Posterior)
        if level is not None and interval == "parameters" or posterior:
            vectors = fit._parameter_draws(draws, forecast.key)
            summary = average.means(chances, vectors, levels, summarising(level))
            rough = average.means(chances, fit._vector[None], levels)[0]
            columns = with_interval(point, rough, summary, posterior)
        if level is not None and interval == "subject":
            vectors = fit._parameter_draws(draws, forecast.key)
            _, lower, upper = average.draws(chances, vectors, summarising(level))
            columns = around(columns["probability"], lower, upper)
    columns = {k: x[:, : len(times)] for k, x in columns.items() if level or k == "probability"}
    states = forecast.joint.events.graph.states
    past = (forecast.landmarks[:, None] > times) & (landmark is None)
    frame = forecast.frame(asked, "state", states, columns)
    frame.attrs["error"] = error
    return frame[~np.repeat(past, len(states))].reset_index(drop=True)


def predict_markers(
    fit: Result,
    data: Data,
    times: Sequence[float] | Times,
    landmark: float | None = None,
    *,
    measurement: bool = False,
    level: float | None = 0.95,
    draws: int = 1000,
    key: Key | None = None,
    tolerance: float = TOLERANCE,
    doses: Frame | None = None,
) -> pd.DataFrame:
    """Each subject's markers at any times, given their history up to the landmark.

    The forecast takes no account of whether the subject lives that long.

    Args:
        fit: the result of `fit`, `sample` or `load`.
        data: known or new subjects, as for `predict_states`.
        times: the times to forecast, on the data's scale.
        landmark: the time at which the forecast is made. The default is the end of each one's
            follow-up.
        measurement: whether the interval is for a new measurement. By default it is for the true
            marker, or for a non-Gaussian one its mean.
        level: the coverage of the intervals. None leaves them out.
        draws: how many draws are behind the intervals.
        key: for those draws. The default is fixed.
        tolerance: as for `predict_states`, but as a share of each marker's largest mean.
        doses: as for `predict_states`.

    Returns:
        A frame with `id`, `time`, `marker`, `mean`, `lower` and `upper`. An ordinal marker has a
        row for each `level`, whose `mean` is that level's probability. `attrs["error"]` is as for
        `predict_states`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> jm.predict_markers(fit, data.subset([2]), times=[6, 8], landmark=4).round(1)
           id  time     marker  mean  lower  upper
        0   2   6.0  log(bili)   1.1   -0.2    2.4
        1   2   8.0  log(bili)   1.5   -0.3    3.2
    """
    asked = check_times(times, None)
    check_positive(draws=draws)
    check_level(0.95 if level is None else level)
    check_tolerance(tolerance)
    with working("Forecasting"):
        forecast = Forecast(fit, data, landmark, key, "predict its markers", False, doses)
        times = forecast.known(times)
        for marker in forecast.joint.markers.members:
            moments.require_methods(
                marker.family, "predict", "mean", *["sample"] * bool(measurement)
            )
        moving = set(forecast.records.by_visit) - set(forecast.records.steps)
        unread = _only_for_fitting(forecast)
        if changing := sorted(moving.union(fit._bound.cohort.only_at_visits) - unread):
            raise ValueError(
                f"The markers depend on {few(changing)}, known only at the visits, so they have no "
                "value at other times. Fit with carry_forward= to keep the last value."
            )
        if unknown := sorted(set(forecast.records.unknown) - unread):
            raise DataError(
                f"The markers need {few(unknown)} for every subject. Give it in the events table."
            )
        average, markers = forecast.average, MarkerMeans(times)
        mean, error, _, levels = refined(average, markers, fit._vector, tolerance)
        report_error(error, tolerance)
        if isinstance(fit, Posterior):
            mean = average.means(markers, fit._posterior_vectors(), levels, summarising(level))[0]
        columns = {"mean": mean}
        if level is not None:
            vectors = fit._parameter_draws(draws, forecast.key)
            drawn = MarkerMeans(times, noisy=bool(measurement))
            _, columns["lower"], columns["upper"] = average.draws(
                drawn, vectors, summarising(level)
            )
    labels = forecast_labels(forecast.joint)
    frame = forecast.frame(asked, "marker", labels["marker"].tolist(), columns)
    frame.attrs["error"] = error
    if "level" in labels:
        frame.insert(3, "level", labels["level"].tolist() * (len(frame) // len(labels)))
    return frame


def forecast_labels(joint: Joint) -> pd.DataFrame:
    """A row for each marker, or for each level of an ordinal one."""
    rows = [
        (marker.name, level)
        for marker in joint.markers.members
        for level in (marker.family.labels if isinstance(marker.family, Ordinal) else [None])
    ]
    return pd.DataFrame(rows, columns=["marker", "level"]).dropna(axis=1, how="all")


def _only_for_fitting(forecast: Forecast) -> set[str]:
    """Columns such as a number of trials, which a forecast does without."""
    known = {name for each in forecast.joint.markers.members for name in each.family._columns}
    return known - read_by_markers(forecast.joint)


def read_by_markers(joint: Joint) -> set[str]:
    """The covariates that the markers' forecasts read."""
    read = {name for each in joint.markers.linkable for name in each.columns}
    offsets = filter(None, (getattr(each, "offset", None) for each in joint.markers.linkable))
    return read | {name for terms in offsets for name in terms.columns}
