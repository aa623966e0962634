"""One step of a speed test: load some paths in one direction, and see what is delivered.

A step only renews short orders and reads counters, so nothing goes on once its driver stops calling it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

TICK_SECONDS = 0.1
LONGEST_SECONDS = 15.0  # for a rate that is still rising, as over a geostationary satellite
_MEASURED_SHARE = 0.55  # of a step; the rest lets the pace find the link's rate, and a shaper spend its burst
_STILL_RISING = 1.08  # from the first half of the measured time to the second
_AT_CEILING = 0.9

Direction = Literal["idle", "upload", "download"]


class Gauge(NamedTuple):
    """A path's counters in one direction."""

    at: float  # by the receiver's clock
    delivered: int  # bytes by then, with IP and UDP headers
    round_trip: float
    ceiling: float | None  # the path's `upload` or `download`


@dataclass(frozen=True)
class Measured:
    rate: float  # bits a second
    round_trip: float
    is_capped: bool  # by the path's settings, so the link may carry more


@dataclass(frozen=True)
class Request:
    names: list[str]  # of paths
    direction: Direction
    seconds: float  # at least

    def __post_init__(self) -> None:
        are_names = isinstance(self.names, list) and all(isinstance(name, str) for name in self.names)
        if not (are_names and self.direction in get_args(Direction) and 0 < self.seconds <= LONGEST_SECONDS):
            raise ValueError("no step of a speed test")


@dataclass(frozen=True)
class Answer:
    paths: dict[str, Measured] = field(default_factory=dict)  # without those that went down
    has_downloads: bool = False  # the hub can load a path
    refusal: str = ""


class Step:
    """Call `tick` every TICK_SECONDS until it returns False."""

    def __init__(
        self, load: Callable[[str, Direction, float], Gauge | None], request: Request, now: float
    ) -> None:
        """`load` loads the named path for a moment, and reads it unless it is down."""
        self._load, self._direction = load, request.direction
        self._earliest, self._latest = now + request.seconds, now + LONGEST_SECONDS
        self._measured_ticks = 2 * math.ceil(_MEASURED_SHARE * request.seconds / TICK_SECONDS / 2)
        self._gauges: dict[str, list[Gauge]] = {name: [] for name in request.names}

    def tick(self, now: float) -> bool:
        for name, gauges in list(self._gauges.items()):
            if gauge := self._load(name, self._direction, now):
                gauges.append(gauge)
                del gauges[: -self._measured_ticks - 1]
            else:
                del self._gauges[name]
        if self._gauges and (now < self._earliest or (now < self._latest and self._is_rising())):
            return True
        for name in self._gauges:
            self._load(name, "idle", now)
        return False

    def results(self) -> dict[str, Measured]:
        return {name: _measure(gauges) for name, gauges in self._gauges.items()}

    def _is_rising(self) -> bool:
        return self._direction != "idle" and any(
            _rate(each[len(each) // 2 :]) > _STILL_RISING * _rate(each[: len(each) // 2 + 1])
            for each in self._gauges.values()
        )


def _measure(gauges: list[Gauge]) -> Measured:
    rate, round_trips = _rate(gauges), sorted(each.round_trip for each in gauges)
    return Measured(
        rate, round_trips[len(gauges) // 2], rate > _AT_CEILING * (gauges[-1].ceiling or math.inf)
    )


def _rate(gauges: list[Gauge]) -> float:
    first, last = gauges[0], gauges[-1]
    return 8 * max(last.delivered - first.delivered, 0) / max(last.at - first.at, TICK_SECONDS)
