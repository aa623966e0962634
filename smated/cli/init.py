"""Write a site's file, the matching hub's file and their key. Run it at the site. It never overwrites."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path

from smated.cli.control import UNIT_DIRECTORY
from smated.cli.scaffold import (
    DEFAULT_PORT,
    FILE_MODE,
    KEY_MODE,
    MONITOR_COMMENT,
    PLACEHOLDER,
    SITE_COMMENT,
    add_option,
    commands,
    create,
    hub_endpoint,
    start_commands,
    tunnel_subnet,
    unit_name,
)
from smated.config import load, network, values
from smated.config.keys import new_key
from smated.config.loader import DEFAULT_DEVICE
from smated.config.model import Config, Endpoint
from smated.config.render import Document, to_toml
from smated.errors import UserError
from smated.linux.host import EVERYWHERE
from smated.linux.netlink import Netlink

HUB_COMMENT = "# The hub: it listens, learns the site's paths, and adopts the site's policy.\n\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option = partial(add_option, parser)
    option(
        "--hub",
        "HOST[:PORT]",
        hub_endpoint,
        f"the hub's public name or address (port {DEFAULT_PORT})",
        PLACEHOLDER,
    )
    option("--uplink", "INTERFACE", network.interface_name, "repeat for each (all with a default route)", [])
    option("--site-network", "NETWORK", network.network, "a network behind the site; may be repeated", [])
    option("--hub-network", "NETWORK", network.network, "a network behind the hub; may be repeated", [])
    parser.add_argument(
        "--all-traffic", action="store_true", help="send all of the site's IPv4 through the hub"
    )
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


def run(arguments: argparse.Namespace) -> int:
    name = arguments.name
    names = (
        (f"{name}.toml", f"{name}-hub.toml", f"{name}.key")
        if name
        else ("site.toml", "hub.toml", "tunnel.key")
    )
    site_file, hub_file, key_file = (arguments.directory / each for each in names)
    uplinks = list(dict.fromkeys(arguments.uplink or _find_uplinks(arguments.hub)))
    site_text, hub_text = _compose(arguments, uplinks, key_file.name)
    with ExitStack() as undo:
        create(site_file, site_text, FILE_MODE, undo)
        create(hub_file, hub_text, FILE_MODE, undo)
        create(key_file, new_key() + "\n", KEY_MODE, undo)
        site, hub = load(site_file), load(hub_file)  # options can be right singly, and wrong together
        undo.pop_all()
    print(f"Wrote {site_file}, {hub_file} and {key_file}, with a path over each of: {', '.join(uplinks)}.")
    if len(uplinks) == 1:
        print("One path cannot be protected. Add a [[path]] table when there is a second uplink.")
    print("\nNext:")
    for number, step in enumerate(_next_steps(site, hub), 1):
        print(f"{number}. {step}")
    return 0


def _find_uplinks(hub: Endpoint) -> list[str]:
    with closing(Netlink()) as netlink:
        host = netlink.survey()
    address = network.literal(hub.host)
    exits = [
        way
        for version in ([address.version] if address else EVERYWHERE)
        for way in host.default_exits(version)
    ]
    if not exits:
        kind = f"IPv{address.version} " if address else ""
        raise UserError(f"no interface has a default {kind}route; name each uplink with --uplink INTERFACE")
    return [way.link.name for way in sorted(exits, key=lambda way: way.route.metric)]


def _compose(arguments: argparse.Namespace, uplinks: list[str], key_file: str) -> tuple[str, str]:
    subnet, hub = arguments.subnet, arguments.hub
    near, far = ([f"{address}/{subnet.prefixlen}"] for address in islice(subnet.hosts(), 2))
    site_routes = arguments.hub_network + [EVERYWHERE[4]] * arguments.all_traffic
    listen = [Endpoint(everywhere, hub.port) for everywhere in _wildcards(hub)]
    common = {"device": arguments.device, "key_file": key_file}
    site_tables: Document = {
        "tunnel": {**common, "addresses": near, "routes": site_routes, "protect": arguments.protect},
        "path": [{"name": uplink, "interface": uplink, "remote": hub} for uplink in uplinks],
    }
    hub_tables = {"tunnel": {**common, "addresses": far, "routes": arguments.site_network, "listen": listen}}
    return SITE_COMMENT + to_toml(site_tables) + MONITOR_COMMENT, HUB_COMMENT + to_toml(
        hub_tables
    ) + MONITOR_COMMENT


def _wildcards(hub: Endpoint) -> list[str]:
    """A name may have addresses of both kinds."""
    address = network.literal(hub.host)
    return [str(EVERYWHERE[version][0]) for version in ([address.version] if address else EVERYWHERE)]


def _next_steps(site: Config, hub: Config) -> Iterator[str]:
    remote, key = site.paths[0].remote, site.key_file
    if remote == PLACEHOLDER:
        yield f"In {site.file.name}, replace {remote.host} with the hub's name or address (--hub does that)."
    yield (
        f"Copy {hub.file.name} and {key.name} to the hub by a safe way, such as scp. "
        f"There, let UDP port {remote.port} in, and run:{start_commands(Path(hub.file.name), Path(key.name))}"
    )
    yield f"Here, run:{start_commands(site.file, key)}"
    if site.routes or hub.routes:
        yield "On both routers, turn forwarding on:" + commands("sudo sysctl -w net.ipv4.ip_forward=1")
    if EVERYWHERE[4] in site.routes:
        doctor = f"sudo smated doctor {UNIT_DIRECTORY / hub.file.name}"
        yield "At the hub, add NAT for the site. This prints the rule:" + commands(doctor)
    doctor = f"sudo smated doctor {UNIT_DIRECTORY / site.file.name}  # if something is down"
    yield "Here, try it:" + commands(f"ping -c 3 {hub.addresses[0].ip}", "sudo smated status", doctor)
