"""What `smated demo` shows: a picture that grows in place on a terminal, and comes last in a pipe."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile
from shutil import get_terminal_size
from statistics import fmean
from typing import Literal

from smated.cli.terminal import BOLD, DIM, GREEN, RED, YELLOW, columns, is_terminal, paint, sparkline
from smated.lab import Tally
from smated.lab.link import Engine
from smated.units import scaled

Fault = Literal["cut", "corrupt"]

MARKS: dict[Fault, str] = {"cut": "x", "corrupt": "!"}
WIDTH = 48  # of a chart; the picture then fits 80 columns
LIVE_COLUMNS, LIVE_LINES = 80, 22  # in a smaller terminal, redrawing in place would scroll
TALLEST_BAR = 0.85  # of a line, so that rows do not touch
LEAST_LOSS_BAR = 0.25  # so that a single loss shows
CLEAR_BELOW = "\x1b[J"
DOWNLOAD = 'One download, with protect = "auto"'


@dataclass(frozen=True)
class Step:
    caption: str
    ticks: int
    fault: Fault | None = None
    settles: bool = False  # it lasts until every link is trusted again


@dataclass(frozen=True)
class PathReading:
    """What reached the hub intact."""

    load: float  # as a share of the video's bytes
    data: int  # shards
    parity: int


@dataclass(frozen=True)
class Moment:
    """The end of a tick."""

    fault: Fault | None
    paths: dict[str, PathReading]  # of the protected tunnel
    sent: tuple[int, ...]  # so far, by each stream
    bytes_sent: tuple[int, int]  # so far, by the tunnel without parity and the one with it


class View:
    def __init__(self, best: str, engine: Engine) -> None:
        """`best` is the link that is compared with the bond, and that suffers the faults."""
        self._best = best
        self._runs = (f"{best} alone", "plain bond", "smated")
        self.tallies: Sequence[Tally] = ()  # of each run
        self._rates: Sequence[float] = ()
        self._moments: list[Moment] = []
        self._lines_drawn = 0
        size = get_terminal_size()
        self._live = is_terminal() and size.columns >= LIVE_COLUMNS and size.lines >= LIVE_LINES
        print("netem impairs them." if engine == "netem" else "An emulator impairs them.", flush=True)

    def show_downloads(self, readings: Iterable[Sequence[float]]) -> None:
        if not self._live:
            print("A download runs.", flush=True)
        for self._rates in readings:
            if self._live:
                self._draw(self._downloads())

    def show_step(self, step: Step, moments: Iterable[Moment]) -> None:
        if not self._live:
            print(step.caption, flush=True)
        for moment in moments:
            self._moments.append(moment)
            if self._live:
                caption = paint(step.caption, RED if step.fault else GREEN)
                self._draw([*self._downloads(), *self._video(), "", caption])

    def conclude(self, bytes_sent: Sequence[int]) -> None:
        alone, bare, protected = (f"{tally.lost:,}" for tally in self.tallies)
        losses = f"Of {self.tallies[0].sent:,} packets one link lost {alone}, a bond without parity {bare}"
        cost = (
            f"Parity added {self._healthy_cost():.0%} to the bytes on three links (a copy adds 100%), "
            f"{bytes_sent[2] / bytes_sent[1] - 1:.0%} in all."
        )
        verdict = [paint(f"{losses}, smated {protected}.", BOLD), cost]
        self._draw([*self._downloads(), *self._video(bytes_sent), "", *verdict])

    def _healthy_cost(self) -> float:
        """Before the first fault, and after the moment that it takes to tell a video from a call."""
        healthy = list(takewhile(lambda moment: not moment.fault, self._moments))
        first, last = healthy[len(healthy) // 2].bytes_sent, healthy[-1].bytes_sent
        return (last[1] - first[1]) / (last[0] - first[0]) - 1

    def _draw(self, lines: list[str]) -> None:
        back = f"\x1b[{self._lines_drawn}F{CLEAR_BELOW}" if self._lines_drawn else ""
        print(back + "\n".join(lines), flush=True)
        self._lines_drawn = len(lines)

    def _downloads(self) -> list[str]:
        lines = ["", paint(DOWNLOAD, BOLD)]
        for name, colour, rate in zip(self._runs[::2], (DIM, GREEN), self._rates, strict=True):
            bar = _bar(1) * round(WIDTH * rate / max(*self._rates, 1))
            lines.append(f"  {name:<12}{paint(bar.ljust(WIDTH), colour)}  {scaled(rate, 'bit/s'):>13}")
        return lines

    def _video(self, bytes_sent: Sequence[int] = ()) -> list[str]:
        """However long the run has become, all of it is squeezed into the chart."""
        count = min(len(self._moments), WIDTH)
        edges = [len(self._moments) * column // count for column in range(count + 1)]
        spans = [self._moments[start:end] for start, end in pairwise(edges)]
        heading = ("", "WHAT EACH LINK DELIVERS FOR SMATED".ljust(WIDTH), " " * 5, " " * 6)
        rows = [
            [name, "".join(self._cell(name, span) for span in spans), "", ""] for name in spans[0][0].paths
        ]
        key = [paint(_bar(1), GREEN), "data ", paint(_bar(1), YELLOW), "parity "]
        key += [f"{paint(mark, RED)} {fault} " for fault, mark in MARKS.items()]
        rows += [
            ["", " ".join(key), "", ""],
            ["", *(paint(word, DIM) for word in ("PACKETS LOST", "LOST", "SENT"))],
        ]
        for run, name in enumerate(self._runs):
            sent = f"{bytes_sent[run] / 1e6:.1f} MB" if bytes_sent else ""
            rows.append([name, *self._losses(run, spans, is_final=bool(bytes_sent)), sent])
        title = f"A video, with protect = 1, while {self._best} fails"
        return [
            "",
            paint(title, BOLD),
            *(f"  {line}".rstrip() for line in columns(heading, rows, heading[:2])),
        ]

    def _cell(self, name: str, span: list[Moment]) -> str:
        if name == self._best and (fault := span[-1].fault):
            return paint(MARKS[fault], RED)
        readings = [moment.paths[name] for moment in span]
        data, parity = sum(each.data for each in readings), sum(each.parity for each in readings)
        colour = YELLOW if parity > data else GREEN if data else DIM
        return paint(_bar(fmean(each.load for each in readings)), colour)

    def _losses(self, run: int, spans: list[list[Moment]], *, is_final: bool) -> tuple[str, str]:
        """The chart, and its sum. Until the end, the newest packets may still be on their way."""
        tally = self.tallies[run]
        bounds = [0, *(span[-1].sent[run] for span in spans[:-1]), *([tally.sent] if is_final else [])]
        losses = [(tally.delays[start:end].count(math.inf), end - start) for start, end in pairwise(bounds)]
        cells = (
            paint(_bar(max(lost / sent, LEAST_LOSS_BAR)), RED) if lost else paint(".", DIM)
            for lost, sent in losses
        )
        total = sum(lost for lost, _ in losses)
        return "".join(cells), paint(f"{total:,}", RED if total else GREEN)


def _bar(height: float) -> str:
    return sparkline([TALLEST_BAR * min(height, 1)], 1)
