"""Add a site to a hub's file, and write NAME.toml and NAME.key for the site beside it. Run it at the hub.

It picks a free device and subnet, and never overwrites.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path

from smated.cli import scaffold
from smated.cli.add_site import hub_file
from smated.cli.add_site.vacancies import free_device, free_subnet
from smated.cli.control import UNIT_DIRECTORY
from smated.cli.scaffold import FILE_MODE, KEY_MODE, MONITOR_COMMENT, PLACEHOLDER, SITE_COMMENT, commands
from smated.config import load, network, values
from smated.config.edit import Draft
from smated.config.faults import Invalid, quote
from smated.config.keys import new_key
from smated.config.model import Config, Endpoint
from smated.config.render import Document, Entries, to_toml
from smated.errors import UserError

GUESSED_UPLINKS = ("wan1", "wan2")
HUB_COMMENT = "# The hub: it listens for each [[site]], learns its paths, and adopts its policy.\n\n"
BACKUP_SUFFIX = ".one-site"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option = partial(scaffold.add_option, parser)
    option("name", "NAME", scaffold.unit_name, "the new site")
    parser.add_argument(
        "--file", type=Path, help=f"the hub's (hub.toml here, or the one in {UNIT_DIRECTORY})"
    )
    option("--hub", "HOST[:PORT]", _hub_as_typed, "this hub's public name or address (as in listen)")
    option("--uplink", "INTERFACE", network.interface_name, "at the site; repeat for each (wan1, wan2)", [])
    option("--site-network", "NETWORK", network.network, "a network behind the site; may be repeated", [])
    option("--hub-network", "NETWORK", network.network, "a network behind the hub; may be repeated", [])
    parser.add_argument("--all-traffic", action="store_true", help="send all of its IPv4 through the hub")
    option("--protect", "T", values.protect, "path failures to survive: 0 to 4, or auto (1)")
    option("--subnet", "NETWORK", scaffold.tunnel_subnet, "for the tunnel's own two addresses (a free /30)")
    option("--device", "NAME", network.interface_name, "its device at the hub (a free one)")
    option("--first-site", "NAME", values.name, "in a file of one tunnel, keep that as a site of this name")


def _hub_as_typed(value: object) -> str:
    """Its default port is known only once the file has been read."""
    scaffold.hub_endpoint(value)
    return values.text(value)


def run(arguments: argparse.Namespace) -> int:
    file = arguments.file or hub_file.find()
    site_file, key_file = (file.with_name(arguments.name + suffix) for suffix in (".toml", ".key"))
    create = partial(scaffold.create, remedy="choose another name, or move it away")
    with hub_file.locked(file), ExitStack() as undo:
        before = load(file) if file.exists() else None
        draft = _prepare(before, arguments) if before else _new_draft(arguments)
        backup = file.with_name(file.name + BACKUP_SUFFIX) if before and not before.sites else None
        entries, site_tables = _compose(arguments, before, key_file.name)
        draft = draft.with_site(entries)
        create(key_file, new_key() + "\n", KEY_MODE, undo)
        create(site_file, SITE_COMMENT + to_toml(site_tables) + MONITOR_COMMENT, FILE_MODE, undo)
        site, hub = (
            load(site_file),
            load(file, bytes(draft)),
        )  # options can be right singly, and wrong together
        if before:
            hub_file.rewrite(file, bytes(draft), undo, backup)
        else:
            create(file, draft.text, FILE_MODE, undo)
        undo.pop_all()
    added = hub.sites[-1]
    print(f"Added {added.name} to {file}, on {added.device} with the address {added.addresses[0]}.")
    print(f"Wrote {site_file} and {key_file}.")
    if backup:
        print(_conversion_note(hub.sites[0], backup))
    print("\nNext:")
    for number, step in enumerate(_next_steps(arguments, site, hub, before), 1):
        print(f"{number}. {step}")
    return 0


def _prepare(hub: Config, arguments: argparse.Namespace) -> Draft:
    if hub.paths:
        raise UserError(f"{hub.file} is a site's file; run add-site at the hub, or name its file with --file")
    if arguments.name in (arguments.first_site, *(site.name for site in hub.sites)):
        raise UserError(f"there is a site named {quote(arguments.name)} already; choose another name")
    draft = Draft.of(hub.file.read_bytes())
    if hub.sites:
        return draft
    if not arguments.first_site:
        raise UserError(
            f"{hub.file} serves one site, which has no name yet, so nothing was written; "
            "add --first-site NAME to keep it as the first of many, with its key, device and addresses"
        )
    return hub_file.convert(draft, hub, arguments.first_site)


def _new_draft(arguments: argparse.Namespace) -> Draft:
    port = _remote(arguments, None).port
    tunnel = {"listen": [Endpoint("0.0.0.0", port), Endpoint("::", port)]}
    return Draft(HUB_COMMENT + to_toml({"tunnel": tunnel}) + MONITOR_COMMENT, "utf-8")


def _compose(arguments: argparse.Namespace, hub: Config | None, key_file: str) -> tuple[Entries, Document]:
    """The hub's table for the site, and the site's file."""
    others = hub.tunnels if hub else ()
    subnet = arguments.subnet or free_subnet(others, arguments.site_network + arguments.hub_network)
    near, far = ([f"{address}/{subnet.prefixlen}"] for address in islice(subnet.hosts(), 2))
    entries = {
        "name": arguments.name,
        "key_file": key_file,
        "device": arguments.device or free_device(others),
        "addresses": far,
        "routes": arguments.site_network,
    }
    tunnel = {
        "key_file": key_file,
        "addresses": near,
        "routes": arguments.hub_network + ["0.0.0.0/0"] * arguments.all_traffic,
        "mtu": hub.mtu if hub and hub.mtu != Config.mtu else None,
        "protect": arguments.protect,
    }
    remote, uplinks = _remote(arguments, hub), dict.fromkeys(arguments.uplink or GUESSED_UPLINKS)
    paths = [{"name": uplink, "interface": uplink, "remote": remote} for uplink in uplinks]
    return entries, {"tunnel": tunnel, "path": paths}


def _remote(arguments: argparse.Namespace, hub: Config | None) -> Endpoint:
    listener = hub.listen[0] if hub else PLACEHOLDER
    try:
        return scaffold.hub_endpoint(arguments.hub or listener.host, listener.port)
    except Invalid:  # it listens on every address
        return Endpoint(PLACEHOLDER.host, listener.port)


def _conversion_note(first: Config, backup: Path) -> str:
    return (
        f"The tunnel that was there is now the site {quote(first.name)}, and the old file is {backup}.\n"
        f"That site needs no change, but may now send only from {', '.join(map(str, first.own_networks))}.\n"
        "If it sends from other networks, list them as its sources."
    )


def _next_steps(
    arguments: argparse.Namespace, site: Config, hub: Config, before: Config | None
) -> Iterator[str]:
    name, key = site.file.name, site.key_file.name
    yield _activation(hub, before)
    if site.paths[0].remote.host == PLACEHOLDER.host:
        yield f"In {name}, replace {PLACEHOLDER.host} with this hub's name or address (--hub does that)."
    if not arguments.uplink:
        yield f"In {name}, replace {' and '.join(GUESSED_UPLINKS)} with its uplinks (--uplink does that)."
    yield (
        f"Copy {name} and {key} to the site by a safe way, such as scp. "
        f"There, run:{scaffold.start_commands(Path(name), Path(key))}"
    )
    if site.routes or arguments.site_network:
        yield "This says what forwarding and NAT are still to do:" + commands(
            f"sudo smated doctor {hub.file}"
        )
    yield "Here, try it:" + commands(f"ping -c 3 {site.addresses[0].ip}", f"sudo smated status {hub.file}")


def _activation(hub: Config, before: Config | None) -> str:
    if not before:
        verb, by_hand = "enable --now", f"Let UDP port {hub.listen[0].port} in, and start the hub"
    elif before.sites:
        verb, by_hand = "reload", "Reload the hub, which disturbs no other site"
    else:
        verb, by_hand = "restart", "Restart the hub this once, which interrupts the first site for a moment"
    if hub.file.parent == UNIT_DIRECTORY:
        return f"{by_hand}:" + commands(f"sudo systemctl {verb} smated@{hub.file.stem}")
    return f"{by_hand}: send its daemon SIGHUP." if verb == "reload" else f"{by_hand}: smated run {hub.file}"
