"""The [[path]] tables."""

from collections.abc import Sequence
from typing import get_args

from smated.config import network, values
from smated.config.model import Allowance, PathConfig, WhenSpent
from smated.config.table import Table
from smated.core.settings import Network, PathSettings, Role


def read_paths(tables: Sequence[Table], device: str, inner: Sequence[Network]) -> tuple[PathConfig, ...]:
    paths: list[PathConfig] = []
    for table in tables:
        if path := _read_path(table):
            _check_ends(table, path, device, inner)
            _check_against_earlier(table, path.settings, [each.settings for each in paths])
            paths.append(path)
    if paths and len(paths) == len(tables) and all(path.settings.role == "protection" for path in paths):
        tables[0].fault("role", 'every path is for protection; make at least one "working"')
    return tuple(paths)


def names_of(tables: Sequence[Table]) -> list[str]:
    """As written, so that a path with a fault is not reported again by each class that names it."""
    return [table.peek("name", values.name) or "" for table in tables]


def _read_path(table: Table) -> PathConfig | None:
    name = table.require("name", values.name, "dsl")
    remote_tcp = table.get("remote_tcp", network.remote, None)
    tcp_only = "remote_tcp" in table and "remote" not in table
    remote = remote_tcp if tcp_only else table.require("remote", network.remote, "hub.example.net:7447")
    interface = table.get("interface", network.interface_name, None)
    source = table.get("source", network.source, None)
    if "interface" not in table and "source" not in table:
        table.fault(
            "interface", 'is missing; name the uplink, like interface = "wan1" or source = "192.0.2.10"'
        )
    settings = PathSettings(
        name=name or "",
        role=table.get("role", values.one_of(get_args(Role)), PathSettings.role),
        metered=table.get("metered", values.boolean, PathSettings.metered),
        parity_share=table.get("parity_share", values.parity_share, PathSettings.parity_share),
        upload=table.get("upload", values.rate, None),
        download=table.get("download", values.rate, None),
        ends=f"{interface or ''} {source or ''} {'' if tcp_only else remote} {remote_tcp or ''}",
    )
    allowance = _read_allowance(table)
    if not (name and remote):
        return None
    return PathConfig(settings, remote, interface, source, remote_tcp, tcp_only, allowance)


def _read_allowance(table: Table) -> Allowance | None:
    size = table.get("allowance", values.data_size, None)
    day = table.get("allowance_day", values.integer(1, 31), Allowance.day)
    when_spent = table.get("when_spent", values.one_of(get_args(WhenSpent)), Allowance.when_spent)
    for key in ("allowance_day", "when_spent"):
        if key in table and "allowance" not in table:
            table.warn(key, 'has no effect without an allowance; add a line like allowance = "20GB"')
    return Allowance(size, day, when_spent) if size else None


def _check_ends(table: Table, path: PathConfig, device: str, inner: Sequence[Network]) -> None:
    if path.interface == device:
        table.fault("interface", f"{device} is the tunnel itself; name the uplink that this path leaves by")
    remotes = {"remote": None if path.tcp_only else path.remote, "remote_tcp": path.remote_tcp}
    hubs = {key: network.literal(remote.host) for key, remote in remotes.items() if remote}
    for key, hub in hubs.items():
        if hub and path.source and hub.version != path.source.version:
            table.fault(
                "source", f"is IPv{path.source.version} but {key} is IPv{hub.version}; make them agree"
            )
    for key, address in {**hubs, "source": path.source}.items():
        if address and any(address in subnet for subnet in inner):
            table.fault(key, f"{address} is inside the tunnel (tunnel.addresses); give an outer address")


def _check_against_earlier(table: Table, path: PathSettings, earlier: Sequence[PathSettings]) -> None:
    if any(other.name == path.name for other in earlier):
        table.fault("name", f'another path is also named "{path.name}"; give each its own name')
    elif twin := next((other for other in earlier if other.ends == path.ends), None):
        table.warn("", f'has the same ends as "{twin.name}" and will fail with it; set its own interface')
