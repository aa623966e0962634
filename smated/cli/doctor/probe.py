"""Asks the resolver for the hub's addresses, and the hub for a handshake."""

import os
import socket
import threading
import time
from contextlib import suppress

from smated.config.model import Address
from smated.core.drops import Malformed
from smated.core.session.dialler import Dialler
from smated.core.session.handshake import is_long_enough
from smated.core.session.noise import HandshakeError
from smated.core.wire import framing
from smated.linux.routing.host import Exit
from smated.linux.uplinks.resolver import look_up

RESOLVE_SECONDS = 8.0  # enough for the resolver to give up on one server and ask the next
VOLLEYS = 4  # one for each key that a file may hold
VOLLEY_SECONDS = 0.75  # more than a geostationary round trip
MAX_DATAGRAM_BYTES = 2048


class Unresolved(Exception):
    """Its text is the resolver's."""


def resolve(name: str) -> list[Address]:
    answers: list[Address] = []
    errors = ["no name server answers"]

    def ask() -> None:
        try:
            answers.extend(look_up(name))
        except OSError as error:
            errors.append(str(error.strerror))

    lookup = threading.Thread(target=ask, daemon=True)  # getaddrinfo has no time limit of its own
    lookup.start()
    lookup.join(RESOLVE_SECONDS)
    if not answers:
        raise Unresolved(errors[-1])
    return answers


def hub_answers(way: Exit, remote: Address, port: int, keys: tuple[bytes, ...], *, over_tcp: bool) -> bool:
    """The session is never used, so the hub soon forgets it, and a running tunnel is not disturbed.

    Raises OSError if the network says no.
    """
    family = socket.AF_INET if remote.version == 4 else socket.AF_INET6
    with socket.socket(family, socket.SOCK_STREAM if over_tcp else socket.SOCK_DGRAM) as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, way.link.name.encode())
        client.bind((str(way.source), 0))
        client.settimeout(VOLLEYS * VOLLEY_SECONDS)
        with suppress(TimeoutError, Malformed):
            client.connect((str(remote), port))
            return _shake_hands(client, keys, over_tcp)
    return False


def _shake_hands(client: socket.socket, keys: tuple[bytes, ...], over_tcp: bool) -> bool:
    dialler, decoder = Dialler(keys, os.urandom), framing.Decoder()
    client.settimeout(VOLLEY_SECONDS)
    for _ in range(VOLLEYS):
        volley = dialler.volley(1, time.monotonic())
        client.sendall(framing.encode(volley) if over_tcp else volley[0])
        with suppress(TimeoutError, HandshakeError):
            data = client.recv(MAX_DATAGRAM_BYTES)
            answers = filter(is_long_enough, decoder.feed(data) if over_tcp else [data])
            if any(dialler.finish(answer, time.monotonic()) for answer in answers):
                return True
    return False
