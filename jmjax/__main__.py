"""`python -m jmjax` runs the PBC analysis, to show that the installation works."""

import jmjax as jm

if __name__ == "__main__":
    visits, patients = jm.datasets.pbc()
    data = jm.Data(visits, patients, id="id", time="year", stop="years", status="died")
    model = jm.Model(
        jm.Marker("log(bili) ~ year * drug", random="~ year"),
        jm.Hazard("~ drug + age", baseline=jm.Weibull(), link="value"),
    )
    print(jm.fit(model, data).summary())
