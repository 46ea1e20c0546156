"""From a grid's replicates to a `Study`: the quantities' names, truths and null values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jmjax.errors import few
from jmjax.model.options import choose
from jmjax.model.parameters.layout import RANGES
from jmjax.studies.grid_of_methods import Grid
from jmjax.studies.results import Study


class Reporter:
    """Makes a `Study` of a grid. It checks the names that it is given before any replicate runs."""

    def __init__(
        self,
        grid: Grid,
        methods: list[str],
        truth: Any,
        rename: Mapping[str, Any] | None,
        null: Mapping[str, float] | None,
        until: Mapping[str, Any] | None,
        alone: bool,
    ) -> None:
        self.grid, self.alone, self.until = grid, alone, dict(until or {})
        common = {old: new for old, new in (rename or {}).items() if isinstance(new, str)}
        own = {name: x for name, x in (rename or {}).items() if name not in common}
        for name in own:
            choose("A method in rename", name, methods)
        self.renames = [
            common | dict(own.get(str(x.tally.labels["method"]), {})) for x in grid.cells
        ]
        self.null: dict[str, float] = {}
        self.truths, asked = [], [*(null or {})]
        for cell, renames in zip(grid.cells, self.renames, strict=True):
            labels = {k: x for k, x in cell.tally.labels.items() if k not in ("look", "method")}
            given = dict((truth(**labels) if callable(truth) else truth) or {})
            known, general = cell.method.truth(), cell.method.source.truth(None)
            known |= {
                x: general.get(x, known.get(old, np.nan))
                for old, x in renames.items()
                if old in cell.tally.names
            }
            self.truths.append(known | {renames.get(name, name): x for name, x in given.items()})
            asked += given
            if (problem := cell.method.problem) is not None:
                kinds = zip(problem.names, problem.density.layout.kinds, strict=True)
                self.null |= {
                    renames.get(x, x): np.nan for x, kind in kinds if RANGES[kind][0] >= 0
                }
        self.null |= {name: float(value) for name, value in (null or {}).items()}
        old = {name for cell in grid.cells for name in cell.tally.names}
        new = {name for k in range(len(grid.cells)) for name in self._names(k)}
        # A function of the user's may give quantities that it did not give for the pilot.
        if all(cell.method.problem is not None for cell in grid.cells):
            for name in {name for each in self.renames for name in each}:
                choose("A name in rename", name, sorted(old))
            for name in asked:
                choose("A name in truth or null", name, sorted(old | new))

    def _names(self, k: int) -> list[str]:
        names = [self.renames[k].get(name, name) for name in self.grid.cells[k].tally.names]
        if len(set(names)) < len(names):
            raise ValueError(
                f"rename gives two quantities of one method one name: {few(names, 30)}."
            )
        return names

    def study(self, count: int) -> Study:
        cells = enumerate(self.grid.cells)
        tallies = [replace(cell.tally.first(count), names=self._names(k)) for k, cell in cells]
        return Study(tallies, self.truths, self.grid.brief.level, self.null, self.alone)

    def is_precise(self, result: Study) -> bool:
        precise = bool(self.until)
        for name, wanted in self.until.items():
            table, limits = result.table, wanted if isinstance(wanted, Mapping) else {name: wanted}
            if isinstance(wanted, Mapping):
                quantities = table.index.get_level_values("parameter")
                choose("A quantity in until", name, quantities.unique().tolist())
                table = table[quantities == name]
            for measure, limit in limits.items():
                choose(
                    "A measure in until", measure, [x[:-5] for x in table if x.endswith("_mcse")]
                )
                if table[f"{measure}_mcse"].isna().all():
                    raise ValueError(f"until asks for {measure!r}, which no quantity here has.")
                precise &= not (table[f"{measure}_mcse"] > limit).any()
        return precise
