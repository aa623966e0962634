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
from smated.cli.uplinks import find_uplinks
from smated.config import load, network, values
from smated.config.keys import new_key
from smated.config.loader import DEFAULT_DEVICE
from smated.config.model import Config, Endpoint
from smated.config.render import Document, to_toml
from smated.core.settings import Network
from smated.errors import UserError
from smated.linux.routing.host import EVERYWHERE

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
    uplinks = list(dict.fromkeys(arguments.uplink or find_uplinks(arguments.hub)))
    with ExitStack() as undo:
        ends = [_write(pair, arguments, uplinks, undo) for pair in pairs]
        undo.pop_all()
    for site, hub in ends:
        files = f"{site.file}, {hub.file} and {site.key_file}"
        print(f"Wrote {files}, with a path over each of: {', '.join(uplinks)}.")
    if len(uplinks) == 1:
        print("One path cannot be protected. Add a [[path]] table when there is a second uplink.")
    if arguments.spare_hub and not ends[0][0].routes:
        print("Only `routes` move to the spare. List the same networks in both of the site's files.")
    print("\nNext:")
    for number, step in enumerate(_next_steps(ends), 1):
        print(f"{number}. {step}")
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
    paths = [{"name": uplink, "interface": uplink, "remote": pair.hub} for uplink in uplinks]
    hub = {**common, "addresses": far, "routes": arguments.site_network, "listen": listen}
    return {"tunnel": site, "path": paths}, {"tunnel": hub}


def _wildcards(hub: Endpoint) -> list[str]:
    """A name may have addresses of both kinds."""
    address = network.literal(hub.host)
    return [str(EVERYWHERE[version][0]) for version in ([address.version] if address else EVERYWHERE)]


def _next_steps(ends: list[Ends]) -> Iterator[str]:
    (site, hub), has_spare = ends[0], len(ends) > 1
    if (remote := site.paths[0].remote) == PLACEHOLDER:
        yield f"In {site.file.name}, replace {remote.host} with the hub's name or address (--hub does that)."
    for role, (_, far) in zip(("hub", "spare hub"), ends, strict=False):
        file, key = Path(far.file.name), Path(far.key_file.name)
        yield (
            f"Copy {file} and {key} to the {role} by a safe way, such as scp. "
            f"There, let UDP port {far.listen[0].port} in, and run:{start_commands(file, key)}"
        )
    yield "Here, run:" + "".join(start_commands(near.file, near.key_file) for near, _ in ends)
    if site.routes or hub.routes:
        where = "all three" if has_spare else "both"
        yield f"On {where} routers, turn forwarding on:" + commands("sudo sysctl -w net.ipv4.ip_forward=1")
    if EVERYWHERE[4] in site.routes:
        doctors = (f"sudo smated doctor {UNIT_DIRECTORY / far.file.name}" for _, far in ends)
        where = "each" if has_spare else "the"
        yield f"At {where} hub, add NAT for the site. This prints the rule:" + commands(*doctors)
    pings = (f"ping -c 3 {far.addresses[0].ip}" for _, far in ends)
    status = f"sudo smated status {UNIT_DIRECTORY / site.file.name}" if has_spare else "sudo smated status"
    doctor = f"sudo smated doctor {UNIT_DIRECTORY / site.file.name}  # if something is down"
    yield "Here, try it:" + commands(*pings, status, doctor)
