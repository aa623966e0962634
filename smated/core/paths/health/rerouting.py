"""Lets a path change its route without loss.

The site goes on taking shards by its former routes. And when that was a stream, either end keeps the order:
a stream delivers all that it has taken, only later, and shards that newer ones had passed would be given up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from smated.core.engine import Batch
from smated.core.output import Route
from smated.core.paths.path import Path
from smated.core.wire.header import ahead, counter_of

_HOLD_SECONDS = 0.5  # the stream's backlog, and one retransmission
_MAX_SHARDS = 4096
_FORMER_ROUTES = 3  # a path that is down gets so many fresh ports within the longest round trip


@dataclass
class _Waiting:
    first: int  # counter
    until: float
    count: int = 0
    runs: list[tuple[Batch, Route]] = field(default_factory=list)


class Rerouting:
    def __init__(self) -> None:
        self._former: dict[Path, list[Route]] = {}  # at a site
        self._streams: dict[Path, Route] = {}  # the one that brought each path's newest shard
        self._waiting: dict[Path, _Waiting] = {}
        self.deadline = math.inf

    def leave(self, path: Path) -> None:
        """Call before a site's path gets a new route."""
        former = self._former.get(path, [])
        self._former[path] = [path.route, *former][:_FORMER_ROUTES] if path.route else []

    def is_own(self, path: Path, route: Route) -> bool:
        return route is path.route or bool(path.route and route in (path.route, *self._former.get(path, ())))

    def watches(self, path: Path) -> bool:
        """Whether `holds` must see each of the path's shards, because the last came by a stream."""
        return path in self._streams

    def holds(self, shards: Batch, path: Path, route: Route, now: float) -> bool:
        """Whether these authentic shards must wait. If so, `release` gives them back."""
        stream = self._streams.get(path)
        if route == stream if stream else not route.is_stream:
            return False
        first = counter_of(shards[0])
        step = ahead(first, path.arrivals.newest)
        if step <= 0:
            return False
        if stream and path.is_up and (step > 1 or path in self._waiting):
            waiting = self._waiting.setdefault(path, _Waiting(first, now + _HOLD_SECONDS))
            waiting.runs.append((shards, route))
            waiting.count += len(shards)
            self.deadline = min(self.deadline, waiting.until)
            return True
        if route.is_stream:
            self._streams[path] = route
        else:
            del self._streams[path]
        return False

    def release(self, now: float) -> Iterator[tuple[Batch, Route]]:
        for path, waiting in list(self._waiting.items()):
            caught_up = ahead(waiting.first, path.arrivals.newest) <= 1
            if caught_up or now >= waiting.until or waiting.count > _MAX_SHARDS:
                del self._waiting[path]
                self._streams.pop(path, None)
                yield from waiting.runs
        self.deadline = min((waiting.until for waiting in self._waiting.values()), default=math.inf)
