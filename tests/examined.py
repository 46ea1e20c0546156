"""Cohorts whose states are seen at visits, and their likelihood by brute force in NumPy."""

import brute
import numpy as np
import pandas as pd

import jmjax as jm

COLUMNS = dict(id="id", time="t", start="start", stop="stop", status="status", after="after")
ILLNESS = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
CYCLE = [*ILLNESS, ("ill", "well")]


def tables(moves, exact, size=70, seed=0, watched=0.25):
    """Entry is delayed for some. Some spells are watched for a while, or to their end."""
    rng, visits, rows = np.random.default_rng(seed), [], []
    for k in range(size):
        b, x, now, state = rng.normal(), k % 2, (k % 3 == 0) * rng.uniform(0, 1), moves[0][0]
        for visit in range(4):
            visits.append(dict(id=k, t=now, y=1 + 0.3 * now + b + 0.4 * rng.normal()))
            stop, kind = now + rng.uniform(0.5, 1.5), rng.random()
            after = np.nan if kind < watched / 2 else now + 0.3 * (kind < watched)
            found, t = state, now
            while ways := [target for source, target in moves if source == found]:
                t += rng.exponential(1 / (0.2 * len(ways) * np.exp(0.6 * b + 0.3 * x)))
                if t > stop:
                    break
                found, seen = ways[rng.integers(len(ways))], not t > after
                if seen or found in exact:
                    stop, after = t, np.nan if seen else after
                    break
            over = all(source != found for source, _ in moves)
            quiet = np.isnan(after) and found == state
            unseen = visit == 3 and k % 2 and not over and found not in exact and after < stop
            status = "censored" if quiet or unseen else found
            rows.append(
                dict(id=k, x=x, start=now, after=after, stop=stop, state=state, status=status)
            )
            now, state = stop, found
            if over:
                break
    return pd.DataFrame(visits), pd.DataFrame(rows)


def data(visits, spells, exact, **options):
    columns = COLUMNS | dict(state="state", censored="censored", exact=exact)
    return jm.Data(visits, spells, **columns | options)


def model(moves, baseline=None, **options):
    hazard = jm.Hazard("~ x", baseline or jm.Weibull(), **options)
    return jm.Model(jm.Marker("y ~ t"), dict.fromkeys(moves, hazard))


class Oracle:
    """Kolmogorov's equation by Runge-Kutta steps, at each point of a grid over the effects."""

    def __init__(self, params, moves, exact, owners=None, cuts=(), frailty=False):
        self.p, self.moves, self.exact, self.cuts = params, moves, exact, cuts
        self.owners = owners or [f"{a}->{b}" for a, b in moves]
        self.states = list(dict.fromkeys(state for move in moves for state in move))
        variances = [params["y:var(Intercept)"], *[params.get("frailty:var(u)")] * frailty]
        effects, self.mass = brute.grid(np.diag(variances), 49, 5.0)
        self.b, self.u = effects[:, 0], effects[:, -1] * frailty

    def marker(self, t):
        return self.p["y:Intercept"] + self.p["y:t"] * t + self.b[:, None]

    def rates(self, t, x):
        """[grid, times, from, to]"""
        found = np.zeros((len(self.b), len(t), len(self.states), len(self.states)))
        for (source, target), owner in zip(self.moves, self.owners, strict=True):
            p = {k.split(":", 1)[1]: v for k, v in self.p.items() if k.startswith(f"{owner}:")}
            shape, levels = p.get("shape", 1), [v for k, v in p.items() if "baseline" in k]
            level = np.array(levels)[np.searchsorted(self.cuts, t)] if levels else p["Intercept"]
            eta = level + p["x"] * x + p["value(y)"] * self.marker(t)
            eta = eta + p.get("frailty(u)", 1) * self.u[:, None]
            place = self.states.index(source), self.states.index(target)
            found[:, :, *place] = shape * t ** (shape - 1) * np.exp(eta)
        return found

    def carry(self, mass, start, stop, x, lost):
        """The chances at `stop`, with no entry into the states that are `lost`."""
        edges = [start, *(cut for cut in self.cuts if start < cut < stop), stop]
        for low, high in zip(edges, edges[1:], strict=False):
            s, power = np.linspace(1e-9, 1 - 1e-9, 41), 1 if low else 4
            rates = self.rates(low + (high - low) * s**power, x)
            rates *= ((high - low) * power * s ** (power - 1) / 20)[:, None, None]
            leaving = rates.sum(-1)[..., None] * np.eye(len(self.states))
            q = rates * ~np.isin(self.states, lost) - leaving
            q /= np.maximum(leaving.max((2, 3), keepdims=True) / 2, 1)  # far out, where no mass is
            for k in range(0, 40, 2):
                slopes = [np.einsum("gi,gij->gj", mass, q[:, k])]
                for j, share in ((1, 0.5), (1, 0.5), (2, 1)):
                    slopes.append(np.einsum("gi,gij->gj", mass + share * slopes[-1], q[:, k + j]))
                mass = mass + np.tensordot([1, 2, 2, 1], slopes, 1) / 6
        return np.maximum(mass, 0)

    def history(self, visits, spells):
        """[grid, states]: the joint density of the effects, the data and the last state."""
        y, t = visits.y.to_numpy(), visits.t.to_numpy()
        weight = np.exp(self.mass + brute.normal(y, self.marker(t), self.p["y:sigma"]))
        states = np.array(self.states)
        mass = weight[:, None] * (states == spells.state.iloc[0])
        for row in spells.itertuples():
            after = row.stop if np.isnan(row.after) else row.after
            if after > row.start:
                mass = self.carry(mass, row.start, after, row.x, self.states)
            if after < row.stop:
                mass = self.carry(mass, after, row.stop, row.x, self.exact)
            if row.status == "censored":
                mass = mass * np.isin(states, [source for source, _ in self.moves])
                continue
            if after == row.stop or row.status in self.exact and row.status != row.state:
                mass = np.einsum("gi,gij->gj", mass, self.rates(np.array([row.stop]), row.x)[:, 0])
            mass = mass * (states == row.status)
        return mass

    def log_likelihood(self, visits, spells):
        each = (self.history(visits[visits.id == k], own) for k, own in spells.groupby("id"))
        return sum(np.log(mass.sum()) for mass in each)
