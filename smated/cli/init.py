"""Write a site's file, the matching hub's file and their key. Run it at the site. It never overwrites."""

import argparse
import string
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from ipaddress import ip_network
from itertools import islice
from pathlib import Path

from smated.cli import doubts, steps
from smated.cli.control import UNIT_DIRECTORY
from smated.cli.scaffold import (
    DEFAULT_PORT,
    FILE_MODE,
    KEY_MODE,
    MONITOR_COMMENT,
    PLACEHOLDER,
    SITE_COMMENT,
    add_option,
    create,
    hub_endpoint,
    path_tables,
    protection_choice,
    tunnel_subnet,
    unit_name,
)
from smated.cli.steps import FORWARD, SUDO, commands
from smated.cli.uplinks import find_lans, find_uplinks, survey
from smated.config import load, network, values
from smated.config.keys import new_key
from smated.config.loader import DEFAULT_DEVICE
from smated.config.model import Config, Endpoint
from smated.config.render import Document, to_toml
from smated.core.settings import Network, Policy
from smated.errors import UserError
from smated.linux.routing.host import EVERYWHERE, Host

HUB_COMMENT = "# The hub: it listens, learns the site's paths, and adopts the site's policy.\n\n"
MAX_DEVICE_LENGTH = 15

# The spare keeps its routes while it is down, so that with both hubs lost nothing leaves in clear.
PREFERRED = {"when_down": "withdraw", "route_metric": 10}
SPARE = {"when_down": "drop", "route_metric": 20}

Ends = tuple[Config, Config]  # a site's, and its hub's


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option = partial(add_option, parser)
    option(
        "--hub",
        "HOST[:PORT]",
        hub_endpoint,
        f"the hub's public name or address (port {DEFAULT_PORT})",
        PLACEHOLDER,
    )
    option("--spare-hub", "HOST[:PORT]", hub_endpoint, "also write a pair of files for a hub to fall back on")
    option("--uplink", "INTERFACE", network.interface_name, "repeat for each (all with a default route)", [])
    option(
        "--metered",
        "INTERFACE",
        network.interface_name,
        "an uplink paid by the byte; may be repeated",
        [],
    )
    option("--site-network", "NETWORK", network.network, "a network behind the site; may be repeated", [])
    option("--hub-network", "NETWORK", network.network, "a network behind the hub; may be repeated", [])
    parser.add_argument(
        "--all-traffic", action="store_true", help="send all of the site's IPv4 through the hub"
    )
    parser.add_argument("--nat", action="store_true", help="have the hub masquerade the site's networks")
    option("--protect", "T", values.protect, "path failures to survive: 0 to 4, or auto (1)")
    option(
        "--subnet",
        "NETWORK",
        tunnel_subnet,
        "for the tunnel's own two addresses (%(default)s)",
        "10.99.0.0/30",
    )
    option(
        "--device", "NAME", network.interface_name, "the device at both ends (%(default)s)", DEFAULT_DEVICE
    )
    option("--name", "NAME", unit_name, "write NAME.toml, NAME-hub.toml and NAME.key")
    parser.add_argument("--directory", type=Path, default=Path(), help="where to write (here)")


@dataclass(frozen=True)
class Pair:
    """What sets one tunnel's two files apart from a spare's."""

    names: tuple[str, str, str]  # of the site's file, the hub's and the key's
    hub: Endpoint
    device: str
    subnet: Network
    site_keys: Mapping[str, object]


def run(arguments: argparse.Namespace) -> int:
    pairs = _pairs(arguments)
    host = survey([each.network_address for each in arguments.site_network])
    uplinks = list(dict.fromkeys(arguments.uplink or find_uplinks(host, arguments.hub)))
    if unknown := [name for name in arguments.metered if name not in uplinks]:
        raise UserError(f"--metered {unknown[0]} is not one of the uplinks, which are: {', '.join(uplinks)}")
    with ExitStack() as undo:
        ends = [_write(pair, arguments, uplinks, undo) for pair in pairs]
        undo.pop_all()
    for site, hub in ends:
        files = f"{site.file}, {hub.file} and {site.key_file}"
        print(f"Wrote {files}, with a path over each of: {', '.join(uplinks)}.")
    if len(uplinks) == 1:
        print("One path cannot be protected. Add a [[path]] table when there is a second uplink.")
    else:
        print(protection_choice(Policy.protect if arguments.protect is None else arguments.protect))
    if arguments.spare_hub and not ends[0][0].routes:
        print("Only `routes` move to the spare. List the same networks in both of the site's files.")
    if arguments.all_traffic:
        print(
            "While no daemon runs, as at boot, the LAN's traffic leaves unencrypted. For a kill switch, add\n"
            f'when_stopped = "drop" under [tunnel] in {ends[-1][0].file.name}.'
        )
    steps.show(_next_steps(ends))
    written = [file for site, hub in ends for file in (site.file, hub.file, site.key_file)]
    doubts.report(dict.fromkeys(_doubts(arguments, ends, uplinks, host)), written)
    return 0


def _pairs(arguments: argparse.Namespace) -> list[Pair]:
    name, hub, spare = arguments.name, arguments.hub, arguments.spare_hub
    names = _file_names(name) if name else ("site.toml", "hub.toml", "tunnel.key")
    first = Pair(names, hub, arguments.device, arguments.subnet, {})
    if not spare:
        return [first]
    if spare == hub:
        raise UserError(f"--spare-hub and --hub are both {hub}; a spare is another machine")
    names = _file_names(f"{name}-spare" if name else "spare")
    second = Pair(names, spare, _next_device(first.device), _next_subnet(first.subnet), SPARE)
    return [replace(first, site_keys=PREFERRED), second]


def _file_names(stem: str) -> tuple[str, str, str]:
    return f"{stem}.toml", f"{stem}-hub.toml", f"{stem}.key"


def _next_device(device: str) -> str:
    stem = device.rstrip(string.digits)
    number = str(int(device[len(stem) :] or 0) + 1)
    return stem[: MAX_DEVICE_LENGTH - len(number)] + number


def _next_subnet(subnet: Network) -> Network:
    try:
        return ip_network(f"{subnet[-1] + 1}/{subnet.prefixlen}")
    except ValueError:
        raise UserError(f"no network follows {subnet} for the spare; choose a lower --subnet") from None


def _write(pair: Pair, arguments: argparse.Namespace, uplinks: list[str], undo: ExitStack) -> Ends:
    site_file, hub_file, key_file = (arguments.directory / each for each in pair.names)
    site_tables, hub_tables = _compose(pair, arguments, uplinks)
    create(site_file, SITE_COMMENT + to_toml(site_tables) + MONITOR_COMMENT, FILE_MODE, undo)
    create(hub_file, HUB_COMMENT + to_toml(hub_tables) + MONITOR_COMMENT, FILE_MODE, undo)
    create(key_file, new_key() + "\n", KEY_MODE, undo)
    return load(site_file), load(hub_file)  # options can be right singly, and wrong together


def _compose(pair: Pair, arguments: argparse.Namespace, uplinks: list[str]) -> tuple[Document, Document]:
    near, far = ([f"{address}/{pair.subnet.prefixlen}"] for address in islice(pair.subnet.hosts(), 2))
    routes = arguments.hub_network + [EVERYWHERE[4]] * arguments.all_traffic
    listen = [Endpoint(everywhere, pair.hub.port) for everywhere in _wildcards(pair.hub)]
    common = {"device": pair.device, "key_file": pair.names[2]}
    site = {**common, "addresses": near, "routes": routes, **pair.site_keys, "protect": arguments.protect}
    hub = {**common, "addresses": far, "routes": arguments.site_network, "listen": listen}
    hub["nat"] = arguments.nat or None
    paths = [
        {**table, "metered": table["name"] in arguments.metered or None}
        for table in path_tables(uplinks, pair.hub)
    ]
    return {"tunnel": site, "path": paths}, {"tunnel": hub}


def _wildcards(hub: Endpoint) -> list[str]:
    """A name may have addresses of both kinds."""
    address = network.literal(hub.host)
    return [str(EVERYWHERE[version][0]) for version in ([address.version] if address else EVERYWHERE)]


def _next_steps(ends: list[Ends]) -> Iterator[str]:
    (site, hub), has_spare = ends[0], len(ends) > 1
    if (remote := site.paths[0].remote) == PLACEHOLDER:
        yield f"In {site.file.name}, replace {remote.host} with the hub's name or address (--hub does that)."
    if EVERYWHERE[4] in site.routes and not hub.nat:
        yield (
            "Unless the hub's firewall does NAT for the site, add nat = true under [tunnel] in "
            f"{' and '.join(far.file.name for _, far in ends)} (--nat does that)."
        )
    networks = (*site.routes, *hub.routes)
    for role, (_, far) in zip(("hub", "spare hub"), ends, strict=False):
        file, key = Path(far.file.name), Path(far.key_file.name)
        yield (
            f"Copy {file} and {key} to the {role} by a safe way, such as scp. "
            f"There, let UDP port {far.listen[0].port} in, and run:"
        ) + commands(*(FORWARD if networks else ()), *steps.start(file, key))
    starts = (line for near, _ in ends for line in steps.start(near.file, near.key_file))
    yield "Once the hub runs, run here:" + commands(*steps.forwarding_here(networks), *starts)
    pings = (f"ping -c 3 {far.addresses[0].ip}" for _, far in ends)
    status = f"{SUDO}smated status" + (f" {UNIT_DIRECTORY / site.file.name}" if has_spare else "")
    yield "Try it:" + commands(*pings, status, f"{SUDO}smated doctor  # at each end; it says what is missing")


def _doubts(arguments: argparse.Namespace, ends: list[Ends], uplinks: list[str], host: Host) -> Iterator[str]:
    for site, _ in ends:
        yield from doubts.of_site(host, site, uplinks)
        yield from doubts.of_networks(
            arguments.site_network, arguments.hub_network, site.addresses[0].network
        )
        yield from doubts.of_subnet(host, site.addresses[0].network)
    lans = find_lans(host, uplinks)
    for lan in doubts.unrouted(lans, ends[0][0].routes, arguments.site_network):
        yield f"the hub has no route to the LAN {lan}, so its hosts get no answers; add --site-network {lan}"
    if arguments.all_traffic and not (lans or arguments.site_network):
        yield doubts.NO_SITE_NETWORK
    for absent in doubts.absent(host, arguments.site_network):
        yield f"this host has no network {absent}; check --site-network, which names one behind the site"
    for route, holder in doubts.held(host, arguments.hub_network):
        yield f"{route} is to be behind the hub, but {holder}; check --hub-network, or renumber one end"
