"""Time a fit from data frames to standard errors as the cohort grows, with 10 visits each.

Usage: python bench/scale.py [SUBJECTS ...]
"""

import resource
import sys
import time

import numpy as np
import pandas as pd

import jmjax as jm

MODEL = jm.Model(jm.Marker("y ~ t * arm", "~ t"), jm.Hazard("~ arm + age"))


def tables(size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    rng = np.random.default_rng(0)
    arm, age = rng.integers(2, size=size), rng.normal(50, 10, size)
    level, slope = rng.normal(0.5, 1, size), rng.normal(0.2 - 0.05 * arm, 0.2)
    # The hazard is exp(-6 + 0.05 age + the marker's value), inverted in closed form.
    needed = 1 + slope * rng.exponential(size=size) / np.exp(-6 + 0.05 * age + level)
    wait = np.where(needed > 0, np.log(np.abs(needed)) / slope, np.inf)
    limit = rng.uniform(5, 12, size)
    stop = np.minimum(wait, limit)
    events = pd.DataFrame(
        dict(id=np.arange(size), stop=stop, status=wait < limit, arm=arm, age=age)
    )
    who = np.repeat(np.arange(size), 10)
    t = stop[who] * np.tile(np.arange(10) / 10, size)
    return pd.DataFrame(
        dict(id=who, t=t, y=level[who] + slope[who] * t + rng.normal(0, 0.35, len(t)))
    ), events


if __name__ == "__main__":
    sizes = [int(each) for each in sys.argv[1:]] or [10_000, 100_000, 1_000_000]
    for size in [5000, *sizes]:  # the first is just large enough to compile the kernel
        frames = tables(size)
        began = time.perf_counter()
        fit = jm.fit(MODEL, jm.Data(*frames, id="id", time="t", stop="stop", status="status"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        row = fit.table.loc["event:value(y)"]
        seconds = time.perf_counter() - began
        print(
            f"{size:>9,} subjects: {seconds:6.1f} s, {peak:.1f} GB, "
            f"link {row.estimate:.4f} ({row.se:.4f}), {fit}",
            flush=True,
        )
