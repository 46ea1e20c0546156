"""Example data."""

from importlib.resources import files

import pandas as pd

from jmjax.api.fit import fit
from jmjax.api.fit_result import Fit
from jmjax.model.events.event_spec import Hazard
from jmjax.model.markers.marker_spec import Marker
from jmjax.model.spec import Model
from jmjax.tables.data import Data

__all__ = ["pbc", "pbc_example"]

DAYS = 365.25


def pbc() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The Mayo Clinic trial in primary biliary cirrhosis (PBC).

    These are the 312 randomised patients and their 1,945 visits, from `pbcseq` in Terry Therneau's
    R package survival (Murtaugh et al., Hepatology, 1994). The data are under the LGPL; see
    `NOTICE` in this package's folder.

    Returns:
        The pair `(visits, patients)`. `visits` has `id`, `year` and the measurements, among them
        `bili` (mg/dl), `albumin` (g/dl) and `protime` (s). `patients` has `id`, `years` of
        follow-up, `status` ("alive", "transplanted" or "dead"), `died` (0 or 1), `drug`, `age` and
        `sex`.

    Examples:
        >>> import jmjax as jm
        >>> visits, patients = jm.datasets.pbc()
        >>> len(visits), len(patients)
        (1945, 312)
    """
    with (files(__name__) / "pbcseq.csv").open() as source:
        rows = pd.read_csv(source)
    first = rows.drop_duplicates("id").reset_index(drop=True)
    patients = pd.DataFrame(
        {
            "id": first["id"],
            "years": first["futime"] / DAYS,
            "status": first["status"].map({0: "alive", 1: "transplanted", 2: "dead"}),
            "died": (first["status"] == 2).astype(int),
            "drug": first["trt"].map({0: "placebo", 1: "D-penicil"}),
            "age": first["age"],
            "sex": first["sex"].map({"f": "female", "m": "male"}),
        }
    )
    visits = rows.drop(columns=["futime", "status", "trt", "age", "sex", "day"])
    visits.insert(1, "year", rows["day"] / DAYS)
    return visits, patients


def pbc_example() -> tuple[Data, Model, Fit]:
    """The first analysis of the manual, ready made, for trying out a function.

    Log bilirubin follows a line with a random intercept and slope, and its current value enters a
    Weibull hazard of death beside the drug and age.

    Returns:
        The triple `(data, model, fit)`.

    Examples:
        >>> import jmjax as jm
        >>> data, model, fit = jm.datasets.pbc_example()
        >>> fit
        Fit(13 parameters, log-likelihood -1891.567, converged)
    """
    data = Data(*pbc(), id="id", time="year", stop="years", status="died")
    model = Model(Marker("log(bili) ~ year * drug", random="~ year"), Hazard("~ drug + age"))
    return data, model, fit(model, data)
