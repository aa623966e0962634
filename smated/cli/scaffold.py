"""What `init`, `add-site` and `join` share: their options, and the files that they write."""

import argparse
import os
import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from smated.config import network, values
from smated.config.faults import Invalid, quote
from smated.config.model import Endpoint
from smated.config.render import Entries
from smated.core.settings import Network, Protect
from smated.errors import UserError

DEFAULT_PORT = 7447
PLACEHOLDER = Endpoint("hub.invalid", DEFAULT_PORT)  # RFC 6761: this name never resolves
KEY_MODE, FILE_MODE = 0o600, 0o644

SITE_COMMENT = "# The site: it dials the hub over each [[path]].\n\n"
MONITOR_COMMENT = """
[monitor]
# metrics = "127.0.0.1:9747"  # the status page, and Prometheus
hosts = []  # names that the page answers to, besides addresses, localhost and this host's name
"""


def add_option(
    parser: argparse.ArgumentParser,
    flag: str,
    metavar: str,
    parse: values.Parser[object],
    text: str,
    default: object = None,
) -> None:
    action = "append" if default == [] else "store"
    parser.add_argument(flag, metavar=metavar, type=checked(parse), help=text, default=default, action=action)


def checked(parse: values.Parser[object]) -> Callable[[str], object]:
    def check(text: str) -> object:
        try:
            return parse(text)
        except Invalid as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return check


def hub_endpoint(value: object, port: int = DEFAULT_PORT) -> Endpoint:
    text = values.text(value)
    has_port = ":" in text and not text.endswith("]") and not network.literal(text)
    return network.remote(text if has_port else str(Endpoint(text.strip("[]"), port)))


def tunnel_subnet(value: object) -> Network:
    subnet = network.network(value)
    if subnet.num_addresses < 2:
        raise Invalid(f'{quote(value)} has no room for two addresses; write it like "10.99.0.0/30"')
    return subnet


def unit_name(value: object) -> str:
    if not re.fullmatch(r"\w[\w-]*", name := values.name(value), re.ASCII):
        raise Invalid(f"{quote(value)} would not suit a systemd unit; use letters, digits, '-' and '_'")
    return name


def create(
    file: Path, text: str, mode: int, undo: ExitStack, remedy: str = "choose another --name or --directory"
) -> None:
    try:
        if not file.parent.exists():
            file.parent.mkdir(parents=True)
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w", encoding="utf-8") as stream:
            undo.callback(file.unlink)
            stream.write(text)
    except FileExistsError:
        raise UserError(f"{file} exists, so nothing was written; {remedy}") from None
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}; use sudo, or another directory") from None


def path_tables(uplinks: Iterable[str], remote: Endpoint, tcp: Endpoint | None = None) -> list[Entries]:
    return [{"name": name, "interface": name, "remote": remote, "remote_tcp": tcp} for name in uplinks]


def protection_choice(protect: Protect) -> str:
    """Two lines: what this value gives, and what the other choice would."""
    if protect == "auto":
        return (
            'protect = "auto": calls lose nothing when a link fails, and downloads get the whole sum.\n'
            "With --protect 1 downloads lose nothing either, but get the sum less the fastest link."
        )
    fastest = "fastest (10 of 50 + 10 Mbit/s)" if protect == 1 else f"{protect} fastest"
    chosen = (
        f"a failed link costs no packet, but traffic gets the links' sum less the {fastest}"
        if protect
        else "traffic gets the sum of the links, and loses packets when one fails"
    )
    return (
        f"protect = {protect}: {chosen}.\n"
        "With --protect auto, calls lose nothing and downloads get the whole sum."
    )
