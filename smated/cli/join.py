"""Take the line that 'smated add-site --invite' printed at the hub, and write NAME.toml and NAME.key.

Run it at the site. It reads the line from standard input, finds the uplinks, and never overwrites.
"""

import argparse
import os
import select
import sys
import termios
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from smated.cli import doubts, scaffold, steps
from smated.cli.invitation import Invitation, read_invitation
from smated.cli.scaffold import FILE_MODE, KEY_MODE, MONITOR_COMMENT, SITE_COMMENT
from smated.cli.uplinks import find_lans, find_uplinks, survey
from smated.config import ConfigError, load, network
from smated.config.faults import Invalid
from smated.config.loader import DEFAULT_DEVICE
from smated.config.model import Config
from smated.config.render import to_toml
from smated.config.text import MAX_FILE_BYTES, decode
from smated.linux.routing.host import Host

PASTE_SECONDS = 0.2  # the lines of one paste follow each other sooner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    option = partial(scaffold.add_option, parser)
    option("--uplink", "INTERFACE", network.interface_name, "repeat for each (all with a default route)", [])
    option("--device", "NAME", network.interface_name, f"the tunnel's device here ({DEFAULT_DEVICE})")
    option("--name", "NAME", scaffold.unit_name, "write NAME.toml and NAME.key (the site's name at the hub)")
    parser.add_argument("--directory", type=Path, default=Path(), help="where to write (here)")
    parser.add_argument("misplaced", nargs="*", help=argparse.SUPPRESS)


def run(arguments: argparse.Namespace) -> int:
    if arguments.misplaced:
        raise ConfigError(
            "join takes the invitation on standard input, to keep its key out of the process list and the "
            "shell's history; run 'smated join' and paste it, or 'smated join < FILE'"
        )
    invitation = _read()
    host = survey([each.network_address for each in invitation.networks])
    uplinks = list(
        dict.fromkeys(arguments.uplink or invitation.uplinks or find_uplinks(host, invitation.remote))
    )
    name = arguments.name or invitation.name
    file, key_file = (arguments.directory / (name + suffix) for suffix in (".toml", ".key"))
    tables = invitation.site_tables(key_file.name, uplinks, arguments.device)
    with ExitStack() as undo:
        scaffold.create(file, SITE_COMMENT + to_toml(tables) + MONITOR_COMMENT, FILE_MODE, undo)
        scaffold.create(key_file, invitation.key + "\n", KEY_MODE, undo)
        site = load(file)
        undo.pop_all()
    print(f"Wrote {site.file} and {site.key_file}, with a path over each of: {', '.join(uplinks)}.")
    forwarding = steps.forwarding_here(invitation.networks if site.routes else ())
    print("\nNext, run:" + steps.commands(" && ".join([*forwarding, *steps.start(site.file, site.key_file)])))
    doubts.report(_doubts(invitation, site, uplinks, host), [site.file, site.key_file])
    return 0


def _read() -> Invitation:
    try:
        typed = _read_paste() if sys.stdin.isatty() else sys.stdin.buffer.read(MAX_FILE_BYTES)
        return read_invitation(decode(typed))
    except Invalid as error:
        raise ConfigError(f"nothing was written, because standard input {error}") from None


def _read_paste() -> bytes:
    """Up to the invitation's end, or an empty line. The rest of the paste must not reach the shell."""
    print("Paste the invitation, and press Enter:", file=sys.stderr)
    terminal, typed = sys.stdin.fileno(), b""
    while line := os.read(terminal, MAX_FILE_BYTES):
        typed += line
        if select.select([terminal], [], [], PASTE_SECONDS)[0]:
            continue
        if _is_whole(typed) or not line.strip():
            break
        print("That is not a whole invitation. Paste the rest, or press Enter.", file=sys.stderr)
    termios.tcflush(terminal, termios.TCIFLUSH)
    return typed


def _is_whole(typed: bytes) -> bool:
    with suppress(Invalid):
        return bool(read_invitation(decode(typed)))
    return False


def _doubts(invitation: Invitation, site: Config, uplinks: list[str], host: Host) -> Iterator[str]:
    """Only the hub can mend a network, so the remedies are edits of its file."""
    table = f'the [[site]] table named "{invitation.name}" in the hub\'s file'
    yield from doubts.of_site(host, site, uplinks)
    for lan in doubts.unrouted(find_lans(host, uplinks), site.routes, invitation.networks):
        yield (
            f"the hub has no route to this router's LAN {lan}, so its hosts will get no answers; "
            f'add "{lan}" to routes in {table}, and reload the hub'
        )
    for absent in doubts.absent(host, invitation.networks):
        yield f"the hub sends {absent} here, but this router has no such network; check routes in {table}"
    for route, holder in doubts.held(host, site.routes):
        yield f"{route} is to be behind the hub, but {holder}; renumber one, or correct routes in {site.file}"
    for subnet, holder in doubts.held(host, [invitation.address.network]):
        yield f"the tunnel's subnet is {subnet}, but {holder}; change addresses in {site.file} and in {table}"
