"""The recent past of each path, as sparklines for `smated status --watch`."""

from collections import deque
from collections.abc import Callable
from itertools import pairwise

from smated.cli.terminal import columns, milliseconds, sparkline
from smated.config.faults import plain
from smated.core.snapshot import PathSnapshot
from smated.monitor.document import Status
from smated.units import scaled

POINTS = 12
HEADING = ("PATH", "SENDING", "", "RECEIVING", "", "RTT", "")
LEFT = ("PATH", "SENDING", "RECEIVING", "RTT")


class Trends:
    """Of one tunnel."""

    def __init__(self) -> None:
        self._pid: int | None = None
        self._history: dict[str, deque[tuple[float, PathSnapshot]]] = {}

    def add(self, status: Status, now: float) -> None:
        earlier = self._history if status.pid == self._pid else {}  # a restart resets the counts
        self._pid, self._history = status.pid, {}
        for path in status.paths:
            samples = self._history[path.name] = earlier.get(path.name, deque(maxlen=POINTS + 1))
            samples.append((now, path))

    def lines(self) -> list[str]:
        names = [name for name, samples in self._history.items() if len(samples) > 1]
        if not names:
            return []
        sending = _rate_cells([self._rates(name, lambda path: path.bytes_sent) for name in names])
        receiving = _rate_cells([self._rates(name, lambda path: path.bytes_received) for name in names])
        rows = [
            [plain(name), *sent, *received, *self._round_trip_cells(name)]
            for name, sent, received in zip(names, sending, receiving, strict=True)
        ]
        return ["", *(f"  {line}" for line in columns(HEADING, rows, LEFT))]

    def _rates(self, name: str, count: Callable[[PathSnapshot], int]) -> list[float]:
        return [
            max(0, 8 * (count(new) - count(old)) / (now - then))
            for (then, old), (now, new) in pairwise(self._history[name])
        ]

    def _round_trip_cells(self, name: str) -> tuple[str, str]:
        times = [path.round_trip if path.state == "up" else None for _, path in self._history[name]]
        heights = [each or 0 for each in times[1:]]
        return sparkline(heights, max(heights)).rjust(POINTS), milliseconds(times[-1])


def _rate_cells(series: list[list[float]]) -> list[tuple[str, str]]:
    """On one scale, so that the paths can be compared."""
    top = max(map(max, series))
    widest = len("99.9 Mbit/s")  # so that the columns hold still
    return [
        (sparkline(each, top).rjust(POINTS), scaled(round(each[-1]), "bit/s").rjust(widest))
        for each in series
    ]
