"""Add a site to a hub's file, and write NAME.toml and NAME.key for the site beside it. Run it at the hub.

It picks a free device and subnet, and never overwrites. With --invite it prints one line for 'smated join'
in place of writing NAME.toml.
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from functools import partial
from ipaddress import ip_interface
from itertools import islice
from pathlib import Path

from smated.cli import doubts, scaffold, steps
from smated.cli.add_site import hub_file
from smated.cli.add_site.vacancies import free_device, free_subnet
from smated.cli.control import UNIT_DIRECTORY
from smated.cli.invitation import Invitation
from smated.cli.scaffold import FILE_MODE, KEY_MODE, MONITOR_COMMENT, PLACEHOLDER, SITE_COMMENT
from smated.cli.steps import SUDO, commands
from smated.cli.uplinks import survey
from smated.config import load, network, values
from smated.config.edit import Draft
from smated.config.faults import Invalid, quote
from smated.config.keys import new_key
from smated.config.model import Config, Endpoint
from smated.config.render import Entries, to_toml
from smated.core.settings import Policy
from smated.errors import UserError
from smated.linux.routing.host import EVERYWHERE

GUESSED_UPLINKS = ("wan1", "wan2")
HUB_COMMENT = "# The hub: it listens for each [[site]], learns its paths, and adopts its policy.\n\n"
BACKUP_SUFFIX = ".one-site"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option = partial(scaffold.add_option, parser)
    option("name", "NAME", scaffold.unit_name, "the new site")
    parser.add_argument(
        "--file", type=Path, help=f"the hub's (hub.toml here, or the one in {UNIT_DIRECTORY})"
    )
    parser.add_argument("--invite", action="store_true", help="print one line for 'smated join' at the site")
    option("--hub", "HOST[:PORT]", _hub_as_typed, "this hub's public name or address (as in listen)")
    option("--uplink", "INTERFACE", network.interface_name, "at the site; repeat for each (wan1, wan2)", [])
    option("--site-network", "NETWORK", network.network, "a network behind the site; may be repeated", [])
    option("--hub-network", "NETWORK", network.network, "a network behind the hub; may be repeated", [])
    parser.add_argument("--all-traffic", action="store_true", help="send all of its IPv4 through the hub")
    parser.add_argument("--nat", action="store_true", help="have this hub masquerade the site's networks")
    option("--protect", "T", values.protect, "path failures to survive: 0 to 4, or auto (1; invited, auto)")
    option("--subnet", "NETWORK", scaffold.tunnel_subnet, "for the tunnel's own two addresses (a free /30)")
    option("--device", "NAME", network.interface_name, "its device at the hub (a free one)")
    option("--first-site", "NAME", values.name, "in a file of one tunnel, keep that as a site of this name")


def _hub_as_typed(value: object) -> str:
    """Its default port is known only once the file has been read."""
    scaffold.hub_endpoint(value)
    return values.text(value)


def run(arguments: argparse.Namespace) -> int:
    file = arguments.file or hub_file.find()
    with hub_file.locked(file), ExitStack() as undo:
        before = load(file, lenient=True) if file.exists() else None
        draft = _prepare(before, arguments) if before else _new_draft(arguments)
        entries, invitation = _compose(arguments, before)
        draft = hub_file.append(draft, entries, file)
        written = _write_site(invitation, file, undo, has_file=not arguments.invite)
        hub = load(file, bytes(draft), lenient=True)
        backup = file.with_name(file.name + BACKUP_SUFFIX) if before and not before.serves_sites else None
        if before:
            hub_file.rewrite(file, bytes(draft), undo, backup)
        else:
            scaffold.create(file, draft.text, FILE_MODE, undo)
        undo.pop_all()
    with redirect_stdout(sys.stderr if arguments.invite else sys.stdout):
        added = hub.sites[-1]
        print(f"Added {added.name} to {file}, on {added.device} with the address {added.addresses[0]}.")
        print(f"Wrote {' and '.join(map(str, written))}.")
        if backup:
            print(_conversion_note(hub.sites[0], backup))
        print(_protection_note(invitation, added))
        steps.show(_next_steps(arguments, invitation, hub, before))
    doubts.report(_doubts(arguments, invitation))
    if arguments.invite:
        print(file=sys.stderr)
        print(invitation.line())
    return 0


def _write_site(invitation: Invitation, beside: Path, undo: ExitStack, *, has_file: bool) -> list[Path]:
    file, key_file = (beside.with_name(invitation.name + suffix) for suffix in (".toml", ".key"))
    create = partial(scaffold.create, undo=undo, remedy="choose another name, or move it away")
    tables = invitation.site_tables(key_file.name, invitation.uplinks or GUESSED_UPLINKS)
    text = SITE_COMMENT + to_toml(tables) + MONITOR_COMMENT
    create(key_file, invitation.key + "\n", KEY_MODE)
    load(file, text.encode())  # options can be right singly, and wrong together
    if not has_file:
        return [key_file]
    create(file, text, FILE_MODE)
    return [file, key_file]


def _prepare(hub: Config, arguments: argparse.Namespace) -> Draft:
    if hub.paths:
        raise UserError(f"{hub.file} is a site's file; run add-site at the hub, or name its file with --file")
    if arguments.name in (arguments.first_site, *(site.name for site in hub.sites)):
        raise UserError(
            f"there is a site named {quote(arguments.name)} already; "
            "choose another name, or to start afresh, remove its [[site]] table and its files"
        )
    draft = Draft.of(hub.file.read_bytes())
    if hub.serves_sites:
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


def _compose(arguments: argparse.Namespace, hub: Config | None) -> tuple[Entries, Invitation]:
    """The hub's table for the site, and what the site needs to know."""
    others = hub.tunnels if hub else ()
    subnet = arguments.subnet or free_subnet(others, arguments.site_network + arguments.hub_network)
    near, far = (ip_interface(f"{address}/{subnet.prefixlen}") for address in islice(subnet.hosts(), 2))
    remote = _remote(arguments, hub)
    if arguments.invite and remote.host == PLACEHOLDER.host:
        raise UserError("an invitation needs this hub's public name or address; give it with --hub")
    entries = {
        "name": arguments.name,
        "key_file": f"{arguments.name}.key",
        "device": arguments.device or free_device(others),
        "addresses": [far],
        "routes": arguments.site_network,
        "nat": arguments.nat or None,
    }
    return entries, Invitation(
        name=arguments.name,
        key=new_key(),
        remote=remote,
        remote_tcp=Endpoint(remote.host, hub.listen_tcp[0].port) if hub and hub.listen_tcp else None,
        address=near,
        routes=(*arguments.hub_network, *[EVERYWHERE[4]] * arguments.all_traffic),
        networks=tuple(arguments.site_network),
        uplinks=tuple(dict.fromkeys(arguments.uplink)),
        mtu=hub.mtu if hub and hub.mtu != Config.mtu else None,
        protect="auto" if arguments.invite and arguments.protect is None else arguments.protect,
    )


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


def _protection_note(invitation: Invitation, added: Config) -> str:
    """A hub that states a policy keeps to it for what it sends."""
    protect = Policy.protect if invitation.protect is None else invitation.protect
    note = scaffold.protection_choice(protect)
    if added.policy and added.policy.protect != protect:
        note += (
            f"\nThat is for uploads. Downloads keep this hub's own protect = {quote(added.policy.protect)}."
        )
    return note


def _next_steps(
    arguments: argparse.Namespace, invitation: Invitation, hub: Config, before: Config | None
) -> Iterator[str]:
    name, key = (Path(invitation.name + suffix) for suffix in (".toml", ".key"))
    networks = (*invitation.routes, *invitation.networks)
    if forwarding := steps.forwarding_here(networks):
        yield "Turn forwarding on, now and at every boot:" + commands(*forwarding)
    if arguments.all_traffic and not hub.sites[-1].nat:
        yield "Unless a firewall here does NAT for the site, add nat = true to its table (--nat does that)."
    yield _activation(hub, before)
    if invitation.remote.host == PLACEHOLDER.host:
        yield f"In {name}, replace {PLACEHOLDER.host} with this hub's name or address (--hub does that)."
    if arguments.invite:
        yield (
            "The invitation holds the site's key, so take it there by a safe way. "
            "At the site, run this, and paste it:"
        ) + commands(f"{SUDO}smated join --directory {UNIT_DIRECTORY}")
    else:
        if not arguments.uplink:
            yield f"In {name}, replace {' and '.join(GUESSED_UPLINKS)} with its uplinks (--uplink does that)."
        copy = f"Copy {name} and {key} to the site by a safe way, such as scp. There, run:"
        yield copy + commands(*(steps.FORWARD if invitation.networks else ()), *steps.start(name, key))
    yield "Here, try it:" + commands(f"ping -c 3 {invitation.address.ip}", f"{SUDO}smated doctor {hub.file}")


def _activation(hub: Config, before: Config | None) -> str:
    if not before:
        verb, by_hand = "enable --now", f"Let UDP port {hub.listen[0].port} in, and start the hub"
    elif before.serves_sites:
        verb, by_hand = "reload", "Reload the hub, which disturbs no other site"
    else:
        verb, by_hand = "restart", "Restart the hub this once, which interrupts the first site for a moment"
    if hub.file.parent == UNIT_DIRECTORY:
        return f"{by_hand}:" + commands(f"{SUDO}systemctl {verb} smated@{hub.file.stem}")
    return f"{by_hand}: send its daemon SIGHUP." if verb == "reload" else f"{by_hand}: smated run {hub.file}"


def _doubts(arguments: argparse.Namespace, invitation: Invitation) -> Iterator[str]:
    host, subnet = survey(), invitation.address.network
    yield from doubts.of_lists(invitation.uplinks)
    yield from doubts.of_networks(invitation.networks, arguments.hub_network, subnet)
    yield from doubts.of_subnet(host, subnet)
    if invitation.routes and not invitation.networks:
        yield doubts.NO_SITE_NETWORK
    for lan, holder in doubts.held(host, invitation.networks):
        yield f"{lan} is to be behind the site, but {holder}; check --site-network, or renumber one end"
