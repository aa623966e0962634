"""What the core hands back to whoever drives it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from smated.core.settings import PathSettings


class Route(Protocol):
    """The driver's handle on a UDP or TCP flow. The core compares routes, and shows them with `str`."""

    @property
    def overhead(self) -> int:
        """Bytes of header on each datagram: for UDP 28, or 48 over IPv6."""

    @property
    def is_stream(self) -> bool:
        """Whether it keeps order and resends, and so stalls where others lose."""


@dataclass(slots=True)
class Singly:
    """UDP datagrams that must each leave in a send of its own, because their path loses batches."""

    datagrams: list[bytes]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.datagrams)


@dataclass(frozen=True)
class Notice:
    """A line for the log. The core limits their rate."""

    level: Literal["info", "warning"]
    text: str


@dataclass(frozen=True)
class PathAdded:
    """At a site: open a socket for this path, and `attach` it."""

    path_id: int
    settings: PathSettings


@dataclass(frozen=True)
class PathRemoved:
    """At a site: this path has drained, so close its socket. Its id may be used again."""

    path_id: int


@dataclass(frozen=True)
class PathChanged:
    """A path, which starts down, has begun or ceased to work in both directions."""

    path_id: int
    up: bool


@dataclass(frozen=True)
class RouteAnswered:
    """At a site: the hub has answered `try_route`, so this route can be attached."""

    route: Route


@dataclass(frozen=True)
class PathCollapsed:
    """At a site: this path works badly in either direction, so try it from a fresh port."""

    path_id: int


Event = Notice | RouteAnswered | PathCollapsed | PathAdded | PathRemoved | PathChanged


class Reading(NamedTuple):
    """One path's meters. Each pair is of the sending direction, then the receiving one."""

    arrived: tuple[int, int]  # bytes so far
    limits: tuple[float, float]  # bytes a second, while a sender has more than the path carries; else 0
    round_trip: float


@dataclass(slots=True)
class Output:
    frames: list[bytes] = field(default_factory=list)  # for the TUN, each with its offload header
    # Send in this order. Most lists hold datagrams of one size, of which the last may be shorter.
    datagrams: list[tuple[Route, list[bytes] | Singly]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    deadline: float = 0.0  # poll again by then; at once, after reading, if it has passed
