"""A report's sections as a Rich Text Format document."""

from collections.abc import Sequence

from jmjax.report.summary import Section, cells

PAGE = 9360  # twips between the margins of a letter or A4 page


def escape(text: str) -> str:
    """Text that stays text: markup characters are quoted and all else beyond ASCII is numbered."""
    encoded = text.encode("utf-16-le", "surrogatepass")
    parts = []
    for k in range(0, len(encoded), 2):
        unit = int.from_bytes(encoded[k : k + 2], "little", signed=True)
        if 32 <= unit < 127:
            parts.append("\\" * (chr(unit) in "\\{}") + chr(unit))
        else:
            parts.append(" " if 0 <= unit < 32 else f"\\u{unit}?")
    return "".join(parts)


def _table(rows: list[list[str]]) -> list[str]:
    widths = [95 * max(map(len, column)) + 190 for column in zip(*rows, strict=True)]
    widths[0] = max(min(widths[0], PAGE - sum(widths[1:])), 1200)  # a long label wraps
    lines = []
    for number, row in enumerate(rows):
        rule = r"\clbrdrt\brdrs\brdrw10" * (number == 0)
        rule += r"\clbrdrb\brdrs\brdrw10" * (number in (0, len(rows) - 1))
        edges = "".join(rf"{rule}\cellx{sum(widths[: k + 1])}" for k in range(len(row)))
        keep = r"\keepn" * (number < len(rows) - 1)
        bold, header = (r"\b ", r"\trhdr") if number == 0 else ("", "")
        body = "".join(
            rf"\pard\intbl{keep}\q{'r' if k else 'l'} {{{bold}{escape(text)}}}\cell"
            for k, text in enumerate(row)
        )
        lines.append(rf"\trowd{header}\trgaph60{edges} {body}\row")
    return lines


def as_rtf(sections: Sequence[Section]) -> str:
    lines = [r"{\rtf1\ansi\uc1\deff0{\fonttbl{\f0\fswiss Arial;}}\margl1270\margr1270\fs18"]
    for section in sections:
        lines.append(rf"\pard\keepn\sb280\sa80 {{\b\fs22 {escape(section.title)}}}\par")
        if section.table is not None:
            lines += _table(cells(section.table))
        lines += [rf"\pard\sa40 {escape(line)}\par" for line in section.lines]
    return "\n".join([*lines, r"\pard\par}"]) + "\n"
