"""All that a site needs to know of its hub, and the one line that carries it from `add-site` to `join`.

    smated-invitation-1-PCOC2...      a version, then base32 of JSON compressed by zlib

Only letters and digits count, in either case, so wrapping and quoting do no harm. The zlib stream marks its
own end and has a checksum, so text after it is ignored, and a line that was cut or changed is noticed.
"""

import base64
import json
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Interface, IPv6Interface
from typing import Any

from smated.cli.scaffold import path_tables, unit_name
from smated.config import network, values
from smated.config.faults import Invalid
from smated.config.keys import KEY_PATTERN
from smated.config.model import Endpoint
from smated.config.render import Document
from smated.config.text import MAX_FILE_BYTES
from smated.config.tunnel import MAX_MTU, MIN_MTU
from smated.core.settings import Network, Protect

VERSION = "1"
BASE32_GROUP = 8  # characters, which spell five whole bytes

_START = re.compile(r"SMATEDINVITATION([0-9]+)")
_AGAIN = "copy the whole line again, or send it as an attached file"


@dataclass(frozen=True)
class Invitation:
    name: str
    key: str = field(repr=False)
    remote: Endpoint
    remote_tcp: Endpoint | None
    address: IPv4Interface | IPv6Interface  # the site's, inside the tunnel
    routes: tuple[Network, ...]  # what the site sends into the tunnel
    networks: tuple[Network, ...]  # what the hub sends to the site
    uplinks: tuple[str, ...]  # none, if the site is to find them
    mtu: int | None
    protect: Protect | None

    def site_tables(self, key_file: str, uplinks: Iterable[str], device: str | None = None) -> Document:
        tunnel = {
            "device": device,
            "key_file": key_file,
            "addresses": [self.address],
            "routes": self.routes,
            "mtu": self.mtu,
            "protect": self.protect,
        }
        return {"tunnel": tunnel, "path": path_tables(uplinks, self.remote, self.remote_tcp)}

    def line(self) -> str:
        stated = {name: value for name, value in vars(self).items() if value not in (None, ())}
        packed = zlib.compress(json.dumps(stated, default=str, separators=(",", ":")).encode(), 9)
        packed += bytes(-len(packed) % 5)  # so that base32 needs no '='
        return f"smated-invitation-{VERSION}-{base64.b32encode(packed).decode()}"


def read_invitation(text: str) -> Invitation:
    """Finds the one invitation in a text, such as a whole mail. No `Invalid` shows the key."""
    _, *parts = _START.split(re.sub("[^A-Za-z0-9]", "", text).upper())
    found, fault = set(), Invalid("holds no invitation, which begins with 'smated-invitation-'; " + _AGAIN)
    for version, body in zip(parts[::2], parts[1::2], strict=True):
        try:
            found.add(_parse(_unpack(version, body)))
        except Invalid as error:
            fault = error
    if len(found) > 1:
        names = ", ".join(sorted(each.name for each in found))
        raise Invalid(f"holds several invitations ({names}); give only this site's")
    if not found:
        raise fault
    return found.pop()


def _unpack(version: str, body: str) -> bytes:
    if version != VERSION:
        raise Invalid("holds an invitation of a later format; upgrade smated on this router")
    digits = re.sub("[^A-Z2-7]", "", body)
    packed = base64.b32decode(digits + "A" * (-len(digits) % BASE32_GROUP))[: len(digits) * 5 // 8]
    stream = zlib.decompressobj()
    try:
        content = stream.decompress(packed, MAX_FILE_BYTES)
    except zlib.error:
        raise Invalid(f"holds an invitation that was changed or cut short on its way; {_AGAIN}") from None
    if not stream.eof:
        raise Invalid(f"holds an invitation that was cut short; {_AGAIN}")
    return content


def _parse(content: bytes) -> Invitation:
    """Keys that a later release has added are ignored."""

    def optional(name: str, parse: values.Parser[Any]) -> Any:
        return parse(stated[name]) if name in stated else None

    try:
        stated = json.loads(content)
        if not KEY_PATTERN.fullmatch(stated["key"]):
            raise ValueError
        return Invitation(
            name=unit_name(stated["name"]),
            key=stated["key"],
            remote=network.remote(stated["remote"]),
            remote_tcp=optional("remote_tcp", network.remote),
            address=network.tunnel_address(stated["address"]),
            routes=tuple(map(network.network, stated.get("routes", ()))),
            networks=tuple(map(network.network, stated.get("networks", ()))),
            uplinks=tuple(map(network.interface_name, stated.get("uplinks", ()))),
            mtu=optional("mtu", values.integer(MIN_MTU, MAX_MTU)),
            protect=optional("protect", values.protect),
        )
    except (Invalid, ValueError, LookupError, TypeError, RecursionError):
        raise Invalid("holds an invitation that 'smated add-site' did not write; ask for a new one") from None
