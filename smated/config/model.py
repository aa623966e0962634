"""A validated configuration file."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from pathlib import Path
from typing import Literal

from smated.core.settings import MAX_TOLD_NETWORKS, Inner, Network, PathSettings, Policy, Settings

Address = IPv4Address | IPv6Address
WhenSpent = Literal["last-resort", "off"]
WhenDown = Literal["drop", "withdraw"]
WhenStopped = Literal["release", "drop"]


@dataclass(frozen=True)
class Endpoint:
    host: str  # a name, or an address without brackets
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Allowance:
    bytes: int  # a month, in both directions
    day: int = 1  # of the month, on which it renews
    when_spent: WhenSpent = "last-resort"


@dataclass(frozen=True)
class PathConfig:
    settings: PathSettings  # its `ends` is made of the fields below
    remote: Endpoint  # the same as `remote_tcp`, if the path is TCP only
    interface: str | None = None
    source: Address | None = None
    remote_tcp: Endpoint | None = None
    tcp_only: bool = False
    allowance: Allowance | None = None


@dataclass(frozen=True)
class Config:
    """Of one tunnel; or of a hub with no tunnel of its own, but a whole Config for each of its `sites`."""

    file: Path
    device: str
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()
    key_file: Path = Path()
    keys: tuple[bytes, ...] = field(default=(), repr=False)  # from the key file; see `load` for none
    listen: tuple[Endpoint, ...] = ()  # the hub has these
    paths: tuple[PathConfig, ...] = ()  # the site has these
    routes: tuple[Network, ...] = ()
    mtu: int = 1500
    policy: Policy | None = None  # None if the file states no protect, balance or class
    rekey_after: float = Settings.rekey_after
    metrics: Endpoint | None = None
    hosts: tuple[str, ...] | None = None  # None if the page answers to any name
    socket: Path = Path()
    listen_tcp: tuple[Endpoint, ...] = ()
    when_down: WhenDown = "drop"
    route_metric: int | None = None  # None if the file states none
    when_stopped: WhenStopped = "release"
    nat: bool = False  # only at a hub
    state_dir: Path = Path()
    hook: Path | None = None
    warnings: tuple[str, ...] = ()
    serves_sites: bool = False  # even if the last one has been removed
    sites: tuple["Config", ...] = ()
    name: str = ""  # only one of `sites` has this and the next
    sources: tuple[Network, ...] = ()

    @property
    def tunnels(self) -> tuple["Config", ...]:
        return self.sites if self.serves_sites else (self,)

    @property
    def own_networks(self) -> tuple[Network, ...]:
        """What one of a hub's sites may send from."""
        return (*(address.network for address in self.addresses), *self.routes, *self.sources)

    @property
    def settings(self) -> Settings:
        widest = sorted(self.routes, key=lambda route: route.prefixlen)[:MAX_TOLD_NETWORKS]
        inner = Inner(tuple(map(str, self.addresses)), tuple(map(str, widest)))
        paths = tuple(path.settings for path in self.paths)
        return Settings(self.keys, paths, self.policy, self.rekey_after, inner)
