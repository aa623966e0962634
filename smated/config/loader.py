"""Builds a Config from a file's tables, and checks the settings against each other."""

from collections.abc import Sequence
from functools import partial
from ipaddress import IPv4Interface, IPv6Interface
from os import fsencode
from pathlib import Path
from typing import get_args

from smated.config import network, values
from smated.config.faults import Findings, Invalid, quote
from smated.config.keys import is_exposed, read_keys
from smated.config.model import Config, Endpoint, WhenDown
from smated.config.paths import names_of, read_paths
from smated.config.policy import read_policy
from smated.config.table import Table
from smated.config.text import parse_toml, read_text
from smated.core.settings import MAX_CLASSES, MAX_PATHS, Network, Settings

DEFAULT_DEVICE = "smate0"
DEFAULT_MTU = 1500
MIN_MTU, MIN_IPV6_MTU, MAX_MTU = 576, 1280, 9000
MAX_ADDRESSES, MAX_LISTENERS, MAX_ROUTES = 64, 16, 4096
MAX_ROUTE_METRIC = 9999
MAX_SOCKET_PATH_BYTES = 107  # sun_path, less the terminator
RUNTIME_DIRECTORY = Path("/run/smated")
SOCKET_NAME = "control.sock"


def load(file: Path) -> Config:
    findings = Findings(file)
    top = _open(file, findings)
    path_tables, class_tables = top.tables("path", MAX_PATHS), top.tables("class", MAX_CLASSES)
    tunnel, monitor = top.table("tunnel"), top.table("monitor")

    device = tunnel.get("device", network.interface_name, DEFAULT_DEVICE)
    addresses = tunnel.get_list("addresses", network.tunnel_address, MAX_ADDRESSES)
    key_file = tunnel.require("key_file", partial(_beside, file), "tunnel.key")
    routes = tunnel.get_list("routes", network.network, MAX_ROUTES)
    if tunnel.is_empty("addresses") and tunnel.is_empty("routes"):
        tunnel.fault("addresses", 'is missing; add a line like addresses = ["10.99.0.1/30"]')
    metrics = monitor.get("metrics", network.listener, None)

    config = Config(
        file=file.absolute(),
        device=device,
        addresses=addresses,
        key_file=key_file or Path(),
        keys=_read_keys(tunnel, key_file) if key_file else (),
        listen=_read_listeners(tunnel, is_site=bool(path_tables)),
        listen_tcp=_read_tcp_listeners(tunnel, metrics, is_site=bool(path_tables)),
        routes=routes,
        when_down=tunnel.get("when_down", values.one_of(get_args(WhenDown)), Config.when_down),
        route_metric=tunnel.get("route_metric", values.integer(0, MAX_ROUTE_METRIC), None),
        mtu=_read_mtu(tunnel, [*addresses, *routes]),
        rekey_after=tunnel.get("rekey_after", values.rekey_interval, Settings.rekey_after),
        paths=read_paths(path_tables, device, [address.network for address in addresses]),
        policy=read_policy(tunnel, class_tables, names_of(path_tables)),
        metrics=metrics,
        socket=_read_socket(file, monitor, device),
        warnings=tuple(findings.warnings),
    )
    if findings.has_faults:
        raise findings.error()
    return config


def control_socket_of(file: Path) -> Path:
    """Needs neither the key nor the rest of the file to be right, since a running daemon does not."""
    findings = Findings(file)
    top = _open(file, findings)
    device = top.table("tunnel").get("device", network.interface_name, DEFAULT_DEVICE)
    return _read_socket(file, top.table("monitor"), device)


def _open(file: Path, findings: Findings) -> Table:
    try:
        top = Table(findings, "", "", parse_toml(read_text(file)))
    except Invalid as error:
        findings.fault("", str(error))
        raise findings.error() from None
    if "tunnel" not in top:
        top.fault("", "has no [tunnel] table; 'smated init' writes a file to start from")
        raise findings.error()
    return top


def _beside(file: Path, value: object) -> Path:
    return file.absolute().parent / values.text(value)


def _read_keys(tunnel: Table, key_file: Path) -> tuple[bytes, ...]:
    try:
        keys = read_keys(key_file)
    except Invalid as error:
        tunnel.fault("key_file", f"{key_file} {error}")
        return ()
    if is_exposed(key_file):
        tunnel.warn("key_file", f"other users can read or change the key; run: chmod 600 {key_file}")
    return keys


def _read_listeners(tunnel: Table, *, is_site: bool) -> tuple[Endpoint, ...]:
    if is_site and not tunnel.is_empty("listen"):
        tunnel.fault("listen", "a hub has listen and a site has [[path]] tables; remove one or the other")
    if not is_site and tunnel.is_empty("listen"):
        tunnel.fault("listen", 'is missing; a hub needs listen = ["0.0.0.0:7447"], a site [[path]] tables')
    return _read_endpoints(tunnel, "listen")


def _read_tcp_listeners(tunnel: Table, metrics: Endpoint | None, *, is_site: bool) -> tuple[Endpoint, ...]:
    if is_site and not tunnel.is_empty("listen_tcp"):
        tunnel.fault("listen_tcp", "is for a hub; at a site, give each [[path]] a remote_tcp")
    listeners = _read_endpoints(tunnel, "listen_tcp")
    for each in listeners:
        if metrics and (metrics in (each, _wildcard(each)) or each == _wildcard(metrics)):
            tunnel.fault("listen_tcp", f'"{each}" is taken by monitor.metrics; give one of them another port')
    return listeners


def _read_endpoints(tunnel: Table, key: str) -> tuple[Endpoint, ...]:
    listeners = tunnel.get_list(key, network.listener, MAX_LISTENERS)
    for each in listeners:
        if each != _wildcard(each) and _wildcard(each) in listeners:
            tunnel.fault(key, f'"{_wildcard(each)}" already covers "{each}"; remove one')
    return listeners


def _wildcard(endpoint: Endpoint) -> Endpoint:
    return Endpoint("::" if ":" in endpoint.host else "0.0.0.0", endpoint.port)


def _read_mtu(tunnel: Table, inside: Sequence[IPv4Interface | IPv6Interface | Network]) -> int:
    mtu = tunnel.get("mtu", values.integer(MIN_MTU, MAX_MTU), DEFAULT_MTU)
    if mtu < MIN_IPV6_MTU and any(each.version == 6 for each in inside):
        tunnel.fault("mtu", f"IPv6 needs {MIN_IPV6_MTU} or more; raise it, as it need not fit the paths")
    return mtu


def _read_socket(file: Path, monitor: Table, device: str) -> Path:
    socket = monitor.get("socket", partial(_beside, file), RUNTIME_DIRECTORY / device / SOCKET_NAME)
    if len(fsencode(socket)) > MAX_SOCKET_PATH_BYTES:
        monitor.fault("socket", f"{quote(str(socket))} is over {MAX_SOCKET_PATH_BYTES} bytes; shorten it")
    return socket
