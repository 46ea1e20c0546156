"""A cohort's arrays as they stood at an earlier time."""

import numpy as np
from jaxtyping import Float

from jmjax.model.events.routes import OPEN
from jmjax.model.subject import Step, Subject
from jmjax.numerics.arrays import Array
from jmjax.numerics.backend import namespace


def as_they_stood(subjects: Subject, when: Float[Array, " subjects"]) -> Subject:
    """With nothing from after each subject's own time. Covariates keep the values of that time,
    and whoever had not yet entered is censored on entry."""
    xp, mark = namespace(subjects, when), when[:, None]
    begun = (subjects.start <= mark) | (np.arange(subjects.start.shape[1]) == 0)
    real = (subjects.state >= 0) & begun
    stop = xp.clip(mark, subjects.start, subjects.stop)
    stop = xp.where(real, stop, xp.max(xp.where(real, stop, -np.inf), 1, keepdims=True))
    status, after = xp.where(real & (subjects.stop <= mark), subjects.status, -1), None
    if subjects.after is not None:
        after = xp.where(real, xp.minimum(subjects.after, stop), stop)
        status = xp.where((after < stop) & (stop < subjects.stop), OPEN, status)
    steps = {
        name: Step(xp.where(changes <= xp.maximum(mark, stop[:, :1]), changes, np.inf), values)
        for name, (changes, values) in subjects.covariates.steps.items()
    }
    return subjects._replace(
        observed={
            name: seen & (subjects.times <= mark) for name, seen in subjects.observed.items()
        },
        start=xp.where(real, subjects.start, stop),
        stop=stop,
        state=xp.where(real, subjects.state, -1),
        status=status.astype(np.int32),
        after=after,
        covariates=subjects.covariates._replace(steps=steps),
    )
