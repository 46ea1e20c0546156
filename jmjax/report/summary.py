"""A summary that reads well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

WIDTH = 96


class Section(NamedTuple):
    title: str
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()
    alarm: bool = False


def number(value: Any, column: str = "") -> str:
    """Four significant figures; a p value to three decimals or one figure."""
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if np.isnan(value):
        return "nan" if column in ("estimate", "se") else ""
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("ess", "ess_tail"):
        return f"{value:,.0f}"
    if column == "rhat":
        return f"{value:.3f}"
    if column == "gradient":
        return f"{value:.1e}"
    if 1e3 <= abs(value) < 1e9 or column == "value":
        return f"{value:.2f}"
    return f"{value:#.4g}" if value else "0"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """The header and the rows as text, each led by its label."""
    rows = [[str(table.index.name or ""), *map(str, table.columns)]]
    for label, *values in table.itertuples():
        rows.append([str(label), *map(number, values, table.columns)])
    return rows


def as_text(sections: Sequence[Section]) -> str:
    grids = [cells(s.table) if s.table is not None else [] for s in sections]
    first = max((len(row[0]) for grid in grids for row in grid), default=0)
    blocks = []
    for section, grid in zip(sections, grids, strict=True):
        lines = [f"*** {section.title} ***" if section.alarm else section.title]
        widths = [max(10, *map(len, column)) for column in list(zip(*grid, strict=True))[1:]]
        for label, *values in grid:
            padded = (value.rjust(width) for value, width in zip(values, widths, strict=True))
            lines.append(f"  {label.ljust(first)} {' '.join(padded)}".rstrip())
        for line in section.lines:
            lines += textwrap.wrap(line, WIDTH, initial_indent="  ", subsequent_indent="    ")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    def escape(text: str) -> str:
        return html.escape(text).replace("$", "<span>&#36;</span>")  # a notebook reads $ as maths

    def row(values: list[str], tag: str) -> str:
        label = f'<th style="text-align:left">{escape(values[0])}</th>'
        rest = (
            f'<{tag} style="text-align:right;padding:0 .6em">{escape(v)}</{tag}>'
            for v in values[1:]
        )
        return f"<tr>{label}{''.join(rest)}</tr>"

    parts = []
    for section in sections:
        style = ' style="border-left:4px solid #c0392b;padding-left:.8em"' if section.alarm else ""
        parts.append(f"<div{style}><h4>{escape(section.title)}</h4>")
        if section.table is not None:
            header, *body = cells(section.table)
            rows = "".join(row(values, "td") for values in body)
            parts.append(f"<table><thead>{row(header, 'th')}</thead><tbody>{rows}</tbody></table>")
        if section.lines:
            parts.append(f"<p>{'<br>'.join(map(escape, section.lines))}</p>")
        parts.append("</div>")
    return "\n".join(parts)


class Summary(str):
    """Text that a notebook shows as tables."""

    sections: Sequence[Section]

    @classmethod
    def of(cls, sections: Sequence[Section]) -> "Summary":
        summary = cls(as_text(sections))
        summary.sections = sections
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.sections)
