"""The state of a tunnel at one instant. Times are in seconds, rates in bits per second.

Counts only grow, for as long as the process and the path's or class's name last. The fields are also the keys
of the status document. One that an older daemon does not send has a default.
"""

from dataclasses import dataclass
from typing import Literal

from smated.core.settings import Balance, Inner, Protect, Role

HELD_DOWN_SHARE = 0.45  # of the paths' sum; two equal links protect half of it, give or take the estimates
RESEQUENCING_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0)

# active: offered traffic. standby: a backup or metered path that is not needed, or one that has failed.
# silent: up, but its answers are overdue. none: not up.
Use = Literal["active", "standby", "silent", "none"]


@dataclass(frozen=True, kw_only=True)
class PathSnapshot:
    name: str
    state: Literal["down", "init", "up"]  # up: works in both directions
    use: Use
    verdict: str = "sound"  # on the sending direction; only "sound" and "slowed" count for protection
    reason: str = ""  # for that verdict, in words; empty for a sound path
    role: Role
    metered: bool
    endpoint: str | None  # None while the path has no socket or address
    round_trip: float | None  # None until measured
    queue_delay: float  # this and the next three are for the sending direction
    loss: float  # recent fraction, before repair
    rate: float
    pacing: str = ""  # the state of its rate controller; empty from an older daemon
    mtu: int  # of the outer IP packet
    bytes_sent: int  # with outer IP and UDP headers
    bytes_received: int
    shards_sent: dict[str, int]  # by kind: data, parity, control
    shards_received: dict[str, int]
    shards_lost: int  # of those sent
    shards_resent: int  # unprotected shards that this path lost or stranded, sent again
    authentication_failures: int
    failures: int  # times that it went from up to down
    transport: Literal["udp", "tcp"] = "udp"
    batching: bool = True  # unless it loses batches of datagrams, which this end therefore sends singly
    # The core knows no calendar. The daemon fills these in for a path that has an allowance.
    allowance: int | None = None  # bytes a month
    allowance_used: int | None = None
    allowance_renews: str | None = None  # a day, as YYYY-MM-DD
    allowance_runs_out: str | None = None  # likewise; None if it lasts until then, or is spent


@dataclass(frozen=True, kw_only=True)
class ClassSnapshot:
    name: str
    automatic: bool  # protect = "auto"
    protect_wanted: int  # under "auto", what light flows should get now
    protect_in_force: int  # lower with too few fit paths, or while parity gives way to data
    shedding: bool  # parity is giving way to data; under "auto" that spares light flows
    cost: float = 0.0  # of late: bytes on the paths, with parity and headers, for each byte sent
    packets_sent: int  # a TCP super-packet counts as one, here and below
    queue_bytes: int
    queue_drops: int
    ecn_marks: int
    packets_received: int  # this and the rest are for the receiving direction
    shards_repaired: int  # rebuilt from parity and never seen directly; counted a second later
    packets_lost: int  # beyond repair
    resequencing_counts: tuple[int, ...] = ()  # packets per bucket, not cumulative; one more for the rest
    resequencing_seconds: float = 0.0


@dataclass(frozen=True)
class Download:
    """What the hub can send to the site, as far as it has told."""

    rates: dict[str, float]  # by the path's name
    protect: Protect  # of the hub's default class
    total_rate: float  # of the paths in use
    protected_rate: float

    @property
    def is_held_down(self) -> bool:
        """Whether protection costs over half of the sum."""
        return self.protect != "auto" and 0 < self.protected_rate < HELD_DOWN_SHARE * self.total_rate


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    end: Literal["site", "hub"]
    up: bool  # has keys, and at least one path is up
    key_age: float | None
    balance: Balance
    policy_adopted: bool  # this hub follows the site's policy
    protect: int  # the t of `protected_rate`: what the default class wants
    total_rate: float  # sum of the estimates of the paths in use
    protected_rate: float  # that sum less the t largest
    handshakes: dict[str, int]  # by result: completed, rejected, replayed, unanswered, refused
    drops: dict[str, int]  # by reason, every reason present
    paths: tuple[PathSnapshot, ...]
    classes: tuple[ClassSnapshot, ...]  # in order of priority; holds "default"
    key_conflict: bool = False  # two sites have this key: this hub refuses one, or this site is refused
    download: Download | None = None  # at a site, once a load has shown the hub its paths' rates
    peer: Inner | None = None  # None until it is told; the first two releases never tell


@dataclass(frozen=True)
class Strangers:
    """What reached a hub of many sites, and belonged to none."""

    handshakes: dict[str, int]  # rejected, and unchecked: dropped unread, after too many rejected ones
    drops: dict[str, int]


@dataclass(frozen=True)
class SiteSnapshot:
    name: str
    device: str
    in_service: bool  # unless it has no key, or its device could not be made or was deleted
    tunnel: Snapshot


@dataclass(frozen=True)
class HubSnapshot:
    sites: tuple[SiteSnapshot, ...]
    strangers: Strangers
