"""Asks for a name's addresses by one particular uplink, which the system's resolver cannot do (RFC 1035).

The answers need no trust. They are only places to try, and the handshake shows which one is the hub.
"""

import contextlib
import os
import select
import socket
import struct
from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from itertools import product
from pathlib import Path
from time import monotonic

from smated.config.model import Address, PathConfig
from smated.linux.routing.host import Exit, Host

# The second has the real servers where the first names systemd-resolved's stub.
RESOLVER_FILES = (Path("/etc/resolv.conf"), Path("/run/systemd/resolve/resolv.conf"))
PORT = 53
WAIT_SECONDS = 2.0
MAX_ADDRESSES = 8

_HEADER = struct.Struct("!2s5H")  # id, flags, and the numbers of questions, answers and other records
_RECORD = struct.Struct("!HHIH")  # after its name: type, class, lifetime, length
_RECURSE, _INTERNET, _POINTER = 0x0100, 1, 0xC0
_ADDRESS_BYTES = {1: 4, 28: 16}  # by type: A and AAAA
_MAX_MESSAGE_BYTES = 4096


def exits_of(path: PathConfig, host: Host) -> list[Exit]:
    """How the path's uplink reaches the internet: one exit for each IP version that it has."""
    own = {
        version: way
        for version in (4, 6)
        for way in reversed([*host.default_exits(version), *host.routeless_exits(version)])
        if path.interface in (None, way.link.name) and path.source in (None, way.source)
    }
    return list(own.values())


def ask(name: str, exits: Sequence[Exit]) -> list[Address]:
    """What the system's name servers, and the uplink's gateway, answer by these exits. Blocks for a while."""
    found: list[Address] = []
    with contextlib.ExitStack() as cleanup:
        asked: dict[socket.socket, bytes] = {}
        for way in exits:
            for query, server in product(_queries(name), _servers(way)):
                with contextlib.suppress(OSError):
                    asked[cleanup.enter_context(_send(query, server, way))] = query
        for client, answer in _answers(list(asked)):
            found += read_addresses(answer, asked[client])
    return list(dict.fromkeys(found))[:MAX_ADDRESSES]


def read_addresses(answer: bytes, query: bytes) -> list[Address]:
    """Nothing if it answers another query, and as much as can be read if it is damaged."""
    found = []
    with contextlib.suppress(struct.error, IndexError):
        identity, _, _, records, *_ = _HEADER.unpack_from(answer)
        at = len(query)  # the question is repeated
        for _ in range(records if identity == query[:2] else 0):
            at = _skip_name(answer, at)
            kind, _, _, length = _RECORD.unpack_from(answer, at)
            at += _RECORD.size + length
            if length == _ADDRESS_BYTES.get(kind) and at <= len(answer):
                found.append(ip_address(answer[at - length : at]))
    return found


def _skip_name(message: bytes, at: int) -> int:
    while 0 < message[at] < _POINTER:
        at += 1 + message[at]
    return at + (2 if message[at] else 1)


def _queries(name: str) -> Iterator[bytes]:
    try:
        labels = name.rstrip(".").encode("idna").split(b".")
    except UnicodeError:
        return
    asked = b"".join(bytes([len(label)]) + label for label in labels) + b"\0"
    for kind in _ADDRESS_BYTES:
        yield _HEADER.pack(os.urandom(2), _RECURSE, 1, 0, 0, 0) + asked + struct.pack("!HH", kind, _INTERNET)


def _servers(way: Exit) -> list[Address]:
    servers = dict.fromkeys([*_system_servers(), *filter(None, [way.route.gateway])])
    return [each for each in servers if each.version == way.source.version and not each.is_loopback]


def _system_servers() -> Iterator[Address]:
    for file in RESOLVER_FILES:
        with contextlib.suppress(OSError):
            for words in map(str.split, file.read_text(errors="replace").splitlines()):
                if len(words) > 1 and words[0] == "nameserver":
                    with contextlib.suppress(ValueError):
                        yield ip_address(words[1].partition("%")[0])


def _send(query: bytes, server: Address, way: Exit) -> socket.socket:
    family = socket.AF_INET if server.version == 4 else socket.AF_INET6
    client = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, way.link.name.encode())
        client.bind((str(way.source), 0))
        client.connect((str(server), PORT))
        client.send(query)
    except OSError:
        client.close()
        raise
    return client


def _answers(clients: list[socket.socket]) -> Iterator[tuple[socket.socket, bytes]]:
    """The first that each gets in time."""
    waiting, poller = {client.fileno(): client for client in clients}, select.poll()
    for descriptor in waiting:
        poller.register(descriptor, select.POLLIN)
    until = monotonic() + WAIT_SECONDS
    while waiting and (left := until - monotonic()) > 0:
        for descriptor, _ in poller.poll(1000 * left):
            poller.unregister(descriptor)
            client = waiting.pop(descriptor)
            with contextlib.suppress(OSError):
                yield client, client.recv(_MAX_MESSAGE_BYTES)
