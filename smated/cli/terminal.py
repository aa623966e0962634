"""Colour, columns, units and sparklines, for people to read."""

import os
import re
import sys
import unicodedata
from collections.abc import Container, Sequence

BOLD, DIM, RED, GREEN, YELLOW = "1", "2", "31", "32", "33"
BARS, ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-~=+*#"
CUT_MARK = ">"

_COLOUR_CODE = re.compile("\x1b\\[[0-9]+m")


def is_terminal() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def paint(text: str, colour: str) -> str:
    return f"\x1b[{colour}m{text}\x1b[0m" if is_terminal() and not os.environ.get("NO_COLOR") else text


def columns(heading: Sequence[str], rows: Sequence[Sequence[str]], left: Container[str]) -> list[str]:
    """The columns whose headings are in `left` hold words; the rest hold numbers, and align right."""
    widths = [max(map(_width, column)) for column in zip(heading, *rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = []
        for title, cell, width in zip(heading, row, widths, strict=True):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if title in left else padding + cell)
        return "  ".join(cells).rstrip()

    return [paint(line(heading), DIM), *map(line, rows)]


def _width(text: str) -> int:
    visible = (each for each in _COLOUR_CODE.sub("", text) if not unicodedata.combining(each))
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in visible)


def clip(line: str, width: int) -> str:
    """Cut a line that would wrap, and mark the cut. Its colour codes all stay, so that each is ended."""
    if _width(line) <= width:
        return line
    kept, room = "", width - len(CUT_MARK)
    for piece in re.findall(f"{_COLOUR_CODE.pattern}|.", line):
        room -= _width(piece)
        if room >= 0 or _COLOUR_CODE.match(piece):
            kept += piece
    return kept + CUT_MARK


def sparkline(values: Sequence[float], top: float) -> str:
    bars = BARS if (sys.stdout.encoding or "").lower().startswith("utf") else ASCII_BARS
    return "".join(bars[round(value / top * (len(bars) - 1)) if top else 0] for value in values)


def milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:.{1 if seconds < 0.01 else 0}f} ms"
