"""Stretches of time with their counts. Reports and timelines are sums of these.

Events cannot serve for that: a flapping link's are merged, and a crash leaves an outage without its end.
"""

from copy import copy
from dataclasses import dataclass
from typing import Literal

# watched: the daemon ran, and had this path or tunnel. degraded: a failed verdict, or too little protection.
State = Literal["watched", "down", "degraded"]

HOUR, DAY = 3600, 86400
LONGEST_SECONDS = DAY  # so that a reader can find spans by their start
_JOIN_SECONDS = 60.0  # a shorter break stays within a span, so that a flapping link makes few of them
_CLOCK_SLACK_SECONDS = 5.0


@dataclass(slots=True)
class Span:
    start: float  # seconds since 1970
    site: str  # empty unless this is a hub of many sites
    path: str  # empty for the tunnel as a whole
    state: State
    end: float
    seconds: float = 0.0  # spent in that state, which is less than its length if it has breaks
    count: int = 0  # times that the state began
    costly: int = 0  # how many of those lost a packet, or took the tunnel down
    bytes: int = 0
    repaired: int = 0
    lost: int = 0

    def share(self, since: float, until: float) -> float:
        """The part of it that lies between two times."""
        if self.end <= self.start:
            return float(since <= self.start < until)
        return max(min(self.end, until) - max(self.start, since), 0.0) / (self.end - self.start)


class Spans:
    """Those that are still growing."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._growing: dict[tuple[str, str, State], Span] = {}
        self._changed: dict[int, Span] = {}

    def extend(self, site: str, path: str, state: State, seconds: float, time: float) -> Span:
        """Add the `seconds` that end at `time`. The caller adds its counts to the span that is returned."""
        span, began = self._growing.get((site, path, state)), time - seconds
        is_adjacent = span and -_CLOCK_SLACK_SECONDS < began - span.end < _JOIN_SECONDS
        if not (span and is_adjacent and time - span.start < self._longest):
            span = self._growing[site, path, state] = Span(began, site, path, state, time)
        span.end = time
        span.seconds += seconds
        self._changed[id(span)] = span
        return span

    def take_changed(self) -> list[Span]:
        """Copies, which another thread may keep."""
        changed, self._changed = self._changed, {}
        return list(map(copy, changed.values()))

    def forget(self, site: str, path: str) -> None:
        for state in ("watched", "down", "degraded"):
            self._growing.pop((site, path, state), None)
