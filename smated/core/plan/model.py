"""What a plan is made from, and what it says. All values are immutable; rates are in bytes per second."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from smated.core.paths.path import Path
from smated.core.paths.verdict import Verdict
from smated.core.settings import PathSettings, Protect

EQUAL_DELAY_SECONDS = 0.004  # paths this close count as equally quick
CALL_RATE = 256e3 / 8  # a call keeps below this, and is light on any link
FITS = 0.8  # a load fits a rate if it needs no more than this of it


class PathView(NamedTuple):
    """One path at the moment of planning."""

    path: Path  # a plan names it, but reads nothing from it
    settings: PathSettings
    verdict: Verdict
    delay: float  # one way
    round_trip: float  # without a queue of ours
    jitter: float  # the queue that it is allowed, or the longer ones that it has had
    rate: float
    pace: float  # the same, or more while its limit has not been met
    proven: float  # what it has been seen to carry
    measured: bool  # its limit has been met of late
    loss: float  # that slowing down does not cure
    stalls: float  # the share of time that it is silent
    max_datagram: int
    is_stream: bool = False  # it is on TCP, so it stalls where others lose
    has_stalled: bool = False  # of late


class Wanted(NamedTuple):
    """A class's policy."""

    protect: Protect
    paths: tuple[str, ...] = ()  # none means any


class Demand(NamedTuple):
    """A class's traffic of late."""

    light: float = 0.0
    heavy: float = 0.0
    sustained: bool = False  # it is more than a call, and no TCP flow that is still gathering speed
    backlog: int = 0  # the most bytes that waited
    overloaded: bool = False  # the backlog does not drain
    inelastic: bool = False  # and it is not TCP's, so it will cost packets
    overflowing: bool = False  # and that has lasted long enough to pay for a metered path
    unresponsive: bool = False  # a flow has ignored drops, so it cannot slow down
    usual: float = 0.0  # the light and heavy load over the last seconds, which span a video's key frames


class Lane(NamedTuple):
    """Where one class's calls, light or heavy traffic go. With no carriers, it waits until it is stale."""

    parity: int = 0  # shards in each round
    width: int = 1  # the most data shards in a round
    carriers: tuple[Path, ...] = ()  # may take data; unmetered first, then the quickest first
    stripe: tuple[Path, ...] = ()  # share a striped flow's data and parity
    guards: tuple[Path, ...] = ()  # may take parity
    spares: tuple[Path, ...] = ()  # failed paths that take parity if they can, for want of guards
    body: int = 0  # the largest data shard's, so that it and its parity fit every path
    rate: float = 1.0  # of data over the stripe
    round_trip: float = 0.0  # that a striped flow feels
    jitter: float = 0.0  # by which its most unsteady path may hold that flow up
    next_delay: float = 0.0  # what the next path would add to the stripe; zero if none would help
    unproven: tuple[Path, ...] = ()  # the plan might change if their rates were known


@dataclass(frozen=True)
class ClassPlan:
    call: Lane = field(default_factory=Lane)  # has the light lane's carriers, and often is that lane
    light: Lane = field(default_factory=Lane)
    heavy: Lane = field(default_factory=Lane)
    wanted: int = 0  # parity shards
    in_force: int = 0  # how many paths could fail now, at no cost
    shedding: bool = False  # heavy flows have given up parity for rate
    lacks_paths: bool = True  # too few are fit for the protection wanted
    views: Mapping[Path, PathView] = field(default_factory=dict)  # of the paths in use
    reserves: Mapping[Path, float] = field(default_factory=dict)  # standby paths that are in use, until when

    @property
    def is_resorting(self) -> bool:
        return any(view.settings.role == "last-resort" for view in self.views.values())


def protected_rate(rates: list[float], protect: int) -> float:
    """The most that any scheme can carry through `protect` failures: the sum less the largest."""
    return math.fsum(sorted(rates, reverse=True)[protect:])
