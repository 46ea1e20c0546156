"""Fits `affine` with jmstate at its defaults, and prints the seconds to standard errors."""

import sys
import time

try:
    import pandas as pd
    import torch
    from jmstate import MultiStateJointModel, types
    from jmstate.functions.base_hazards import Exponential
except ImportError:
    sys.exit(3)

MOVES = [(0, 1), (0, 2), (1, 2)]


def level(t: torch.Tensor, psi: torch.Tensor) -> torch.Tensor:
    first, early, late = psi.chunk(3, -1)
    return (first + early * t.clamp(max=6) + late * (t - 6).relu()).unsqueeze(-1)


def link(t: torch.Tensor, psi: torch.Tensor) -> torch.Tensor:
    slope = torch.where(t > 6, psi[..., 2:], psi[..., 1:2])
    return torch.cat([level(t, psi), slope.unsqueeze(-1)], -1)


def tensor(values: pd.DataFrame) -> torch.Tensor:
    return torch.tensor(values.to_numpy(), dtype=torch.float32)


torch.manual_seed(0)
people, visits = (
    pd.read_csv(f"{sys.argv[1]}/affine_{name}.csv") for name in ("subjects", "visits")
)
wide = visits.assign(k=visits.groupby("id").cumcount()).pivot(index="id", columns="k")
paths = [
    [(0.0, 0), *[(p.t_sick, 1)] * p.sick, *[(p.t_terminal, 2)] * p.terminal]
    for p in people.itertuples()
]
censoring = tensor(people[["t_terminal"]].mask(people.terminal == 1, 15.0))
data = types.ModelData(
    tensor(people[["x"]]), tensor(wide["t"]), tensor(wide["y"])[..., None], paths, censoring
)
precision = types.PrecisionParameters.from_covariance
params = types.ModelParameters(
    torch.zeros(3),
    precision(torch.eye(3), "diag"),
    precision(torch.eye(1), "spherical"),
    {move: Exponential(0.1) for move in MOVES},
    {move: torch.zeros(2) for move in MOVES},
    {move: torch.zeros(1) for move in MOVES},
)
design = types.ModelDesign(lambda mean, x, b: mean + b, level, dict.fromkeys(MOVES, link))
began = time.perf_counter()
model = MultiStateJointModel(
    design, params, torch.optim.Adam(params.parameters(), lr=0.1), verbose=False
)
model.fit(data)
model.compute_summary().summary()
print("\nRESULT", time.perf_counter() - began, "NA")
