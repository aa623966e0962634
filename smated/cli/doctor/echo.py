"""Sends ICMP echo requests into tunnels' devices, many at once, and gathers what comes back."""

import os
import select
import socket
import struct
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from typing import Literal, NamedTuple

from smated.config.model import Address

ATTEMPTS = 4
ATTEMPT_SECONDS = 0.75  # more than a geostationary round trip
IP_PKTINFO = 8
IPV6_HEADER = 40
ECHO = struct.Struct("!BBHHH")  # type, code, checksum, identifier, sequence number

Answer = Literal["reply", "expired", "unreachable"]

_REQUEST = {4: 8, 6: 128}
_ANSWERS: dict[int, dict[int, Answer]] = {
    4: {0: "reply", 11: "expired", 3: "unreachable"},
    6: {129: "reply", 3: "expired", 1: "unreachable"},
}


class Probe(NamedTuple):
    device: int
    destination: Address
    source: Address | None = None


def send_all(probes: Collection[Probe]) -> dict[Probe, Answer]:
    """Each may take one hop, so none goes beyond the far end. Raises PermissionError without CAP_NET_RAW."""
    numbered, identifier = dict(enumerate(set(probes))), int.from_bytes(os.urandom(2))
    answers: dict[Probe, Answer] = {}

    def listen(until: float) -> None:
        while len(answers) < len(numbered):
            ready = select.select(list(sockets.values()), [], [], max(until - time.monotonic(), 0))[0]
            for each in ready:
                if (heard := _read(each, identifier)) and heard[0] in numbered:
                    answers[numbered[heard[0]]] = heard[1]
            if not ready or time.monotonic() > until + ATTEMPT_SECONDS:
                return

    with ExitStack() as cleanup:
        versions = {probe.destination.version for probe in probes}
        sockets = {version: cleanup.enter_context(_open(version)) for version in versions}
        for _ in range(ATTEMPTS):
            for number, probe in numbered.items():
                if probe not in answers:
                    _send(sockets[probe.destination.version], probe, identifier, number)
                    listen(time.monotonic())
            listen(time.monotonic() + ATTEMPT_SECONDS)
    return answers


def _open(version: int) -> socket.socket:
    if version == 4:
        raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
    else:
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 1)
    raw.setblocking(False)
    return raw


def _send(raw: socket.socket, probe: Probe, identifier: int, number: int) -> None:
    version = probe.destination.version
    source = probe.source.packed if probe.source else bytes(len(probe.destination.packed))
    if version == 4:
        way = socket.IPPROTO_IP, IP_PKTINFO, struct.pack("i4s4x", probe.device, source)
    else:
        way = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("16si", source, probe.device)
    checksum = -((_REQUEST[version] << 8) + identifier + number) % 0xFFFF  # in IPv6 the kernel redoes it
    request = ECHO.pack(_REQUEST[version], 0, checksum, identifier, number)
    with suppress(OSError):  # as when our own firewall drops it: then no answer comes
        raw.sendmsg([request], [way], 0, (str(probe.destination), 0))


def _read(raw: socket.socket, identifier: int) -> tuple[int, Answer] | None:
    """The number of the probe that a packet answers. An error quotes the request, behind its IP header."""
    version = 4 if raw.family == socket.AF_INET else 6
    with suppress(OSError, LookupError, struct.error):
        message = raw.recv(256)
        if version == 4:
            message = _after_header(message)
        answer = _ANSWERS[version][message[0]]
        echo = message if answer == "reply" else _after_header(message[ECHO.size :])
        *_, their_identifier, number = ECHO.unpack_from(echo)
        if their_identifier == identifier:
            return number, answer
    return None


def _after_header(packet: bytes) -> bytes:
    return packet[4 * (packet[0] & 15) if packet[0] >> 4 == 4 else IPV6_HEADER :]
