"""What a [tunnel] table and a [[site]] table have in common: a device, its networks and a key."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import get_args

from smated.config import network, values
from smated.config.faults import Invalid
from smated.config.keys import is_exposed, read_keys
from smated.config.model import Config, WhenDown, WhenStopped
from smated.config.table import Table

MIN_MTU, MIN_IPV6_MTU, MAX_MTU = 576, 1280, 9000
MAX_ADDRESSES, MAX_ROUTES = 64, 4096
MAX_ROUTE_METRIC = 9999


def read_tunnel(table: Table, defaults: Config) -> Config:
    device = table.get("device", network.interface_name, defaults.device)
    addresses = table.get_list("addresses", network.tunnel_address, MAX_ADDRESSES)
    key_file = table.require("key_file", partial(beside, defaults.file), "tunnel.key")
    routes = table.get_list("routes", network.network, MAX_ROUTES)
    if table.is_empty("addresses") and table.is_empty("routes"):
        table.fault("addresses", 'is missing; add a line like addresses = ["10.99.0.1/30"]')
    keys = _read_keys(table, key_file) if key_file else ()
    config = read_options(table, defaults)
    if config.mtu < MIN_IPV6_MTU and 6 in (each.version for group in (addresses, routes) for each in group):
        table.fault("mtu", f"IPv6 needs {MIN_IPV6_MTU} or more; raise it, as it need not fit the paths")
    return replace(
        config, device=device, addresses=addresses, key_file=key_file or Path(), keys=keys, routes=routes
    )


def read_options(table: Table, defaults: Config) -> Config:
    """Those that a hub's [tunnel] table may give for all of its sites."""
    return replace(
        defaults,
        mtu=table.get("mtu", values.integer(MIN_MTU, MAX_MTU), defaults.mtu),
        when_down=table.get("when_down", values.one_of(get_args(WhenDown)), defaults.when_down),
        route_metric=table.get("route_metric", values.integer(0, MAX_ROUTE_METRIC), defaults.route_metric),
        when_stopped=table.get("when_stopped", values.one_of(get_args(WhenStopped)), defaults.when_stopped),
        nat=table.get("nat", values.boolean, defaults.nat),
    )


def beside(file: Path, value: object) -> Path:
    return file.absolute().parent / values.text(value)


def _read_keys(table: Table, key_file: Path) -> tuple[bytes, ...]:
    try:
        keys = read_keys(key_file)
    except Invalid as error:
        table.own_fault("key_file", f"{key_file} {error}")
        return ()
    if is_exposed(key_file):
        table.warn("key_file", f"other users can read or change the key; run: chmod 600 {key_file}")
    return keys
