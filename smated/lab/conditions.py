"""What a link does to the packets that cross it in one direction."""

from dataclasses import dataclass
from typing import Literal

Direction = Literal["up", "down"]  # up is from the site to the hub
DIRECTIONS: tuple[Direction, ...] = ("up", "down")
ETHERNET_MTU = 1500


@dataclass(frozen=True)
class Conditions:
    """Times are in seconds. A link never reorders."""

    rate: float | None = None  # bits per second; None for no limit
    delay: float = 0.0
    jitter: float = 0.0  # the delay varies evenly by this much either way
    buffer: float = 0.1  # how long a backlog the link holds, at its rate
    loss: float = 0.0  # fraction of packets
    corruption: float = 0.0  # fraction of packets that get one bit flipped
    mtu: int = ETHERNET_MTU  # larger packets vanish, with no ICMP error
    cut: bool = False


# Up, then down. The Compose lab uses these, and the demo their delays.
PROFILES = {
    "dsl": (Conditions(rate=10e6, delay=0.008), Conditions(rate=40e6, delay=0.008)),
    "lte": (
        Conditions(rate=15e6, delay=0.02, jitter=0.004, buffer=0.3),
        Conditions(rate=30e6, delay=0.02, jitter=0.004, buffer=0.3),
    ),
    "satellite": (
        Conditions(rate=12e6, delay=0.03, jitter=0.003),
        Conditions(rate=60e6, delay=0.03, jitter=0.003),
    ),
}
