"""What the core needs to know of a configuration. Times are in seconds, rates in bits per second."""

from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from typing import Literal

MAX_PATHS = 16
MAX_CLASSES = 64
MAX_CRITERIA = 256  # entries in each list of a class
MAX_PROTECT = 4
MAX_NAME_LENGTH = 32
MAX_TOLD_NETWORKS = 64  # entries in each list of an `Inner`
KEY_BYTES = 32
DEFAULT_CLASS = "default"  # takes the traffic that no class matches

Protect = int | Literal["auto"]
Balance = Literal["auto", "flow"]
Role = Literal["working", "protection", "backup", "last-resort"]
Network = IPv4Network | IPv6Network


def is_valid_name(name: str) -> bool:
    """Whether a path's or class's name is safe to show in a log, a terminal or a metric's label."""
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()


@dataclass(frozen=True)
class TrafficClass:
    """A packet matches if it meets every criterion that is not empty, each by any one entry."""

    name: str
    protect: Protect | None = None  # None: as the policy says
    dscp: tuple[int, ...] = ()
    protocols: tuple[int, ...] = ()
    ports: tuple[tuple[int, int], ...] = ()  # inclusive ranges, source or destination
    networks: tuple[Network, ...] = ()  # source or destination
    paths: tuple[str, ...] = ()  # no criterion: the names of the only paths that it may take; empty for all


@dataclass(frozen=True)
class Policy:
    """Governs what one end sends."""

    protect: Protect = 1
    balance: Balance = "auto"
    classes: tuple[TrafficClass, ...] = ()


@dataclass(frozen=True)
class PathSettings:
    name: str
    role: Role = "working"
    metered: bool = False
    parity_share: float = 1.0  # 0 takes parity only when no other path can
    upload: float | None = None
    download: float | None = None
    # Stands for the path's two ends. A reload that changes it replaces the path, new before old.
    ends: str = ""

    @property
    def is_standby(self) -> bool:
        """Whether it is used only when the others will not do."""
        return self.role in ("backup", "last-resort") or (self.metered and self.role == "working")


@dataclass(frozen=True)
class Inner:
    """An end's addresses inside the tunnel, and its widest routes into it. Told to the peer, for `doctor`."""

    addresses: tuple[str, ...] = ()
    routes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settings:
    keys: tuple[bytes, ...] = field(repr=False)  # a hub accepts any; a site tries each in turn
    paths: tuple[PathSettings, ...] = ()  # none at the hub, which learns them
    policy: Policy | None = None  # None: the default at a site, the site's at a hub
    rekey_after: float = 120.0
    inner: Inner | None = None

    @property
    def is_site(self) -> bool:
        return bool(self.paths)
