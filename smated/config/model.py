"""A validated configuration file."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from pathlib import Path
from typing import Literal

from smated.core.settings import Network, PathSettings, Policy, Settings

Address = IPv4Address | IPv6Address
WhenDown = Literal["drop", "withdraw"]


@dataclass(frozen=True)
class Endpoint:
    host: str  # a name, or an address without brackets
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class PathConfig:
    settings: PathSettings  # its `ends` is made of the fields below
    remote: Endpoint  # the same as `remote_tcp`, if the path is TCP only
    interface: str | None = None
    source: Address | None = None
    remote_tcp: Endpoint | None = None
    tcp_only: bool = False


@dataclass(frozen=True)
class Config:
    file: Path
    device: str
    addresses: tuple[IPv4Interface | IPv6Interface, ...]
    key_file: Path
    keys: tuple[bytes, ...] = field(repr=False)  # one for each line of the key file
    listen: tuple[Endpoint, ...]  # the hub has these
    paths: tuple[PathConfig, ...]  # the site has these
    routes: tuple[Network, ...]
    mtu: int
    policy: Policy | None  # None if the file states no protect, balance or class
    rekey_after: float
    metrics: Endpoint | None
    socket: Path
    listen_tcp: tuple[Endpoint, ...] = ()
    when_down: WhenDown = "drop"
    route_metric: int | None = None  # None if the file states none
    warnings: tuple[str, ...] = ()

    @property
    def settings(self) -> Settings:
        return Settings(self.keys, tuple(path.settings for path in self.paths), self.policy, self.rekey_after)
