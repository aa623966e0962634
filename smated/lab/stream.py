"""Numbered UDP datagrams at a steady rate, and a tally of what became of each."""

import contextlib
import math
import random
import socket
import struct
import threading
import time
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from smated.lab.host import Host, LabError, wait_until

HEADER = struct.Struct("!Qq")  # number, and the time of sending in nanoseconds
TIMESTAMP = struct.Struct("ll")
SO_TIMESTAMPNS = 35
SO_RCVBUFFORCE = 33
RECEIVE_BUFFER = 16 << 20  # so that a stalled reader is not mistaken for a lossy tunnel
LARGEST_DATAGRAM = 65535
NOISE = random.Random(0).randbytes(2 * LARGEST_DATAGRAM)
READ_TIMEOUT = 0.05


@dataclass
class Tally:
    # In seconds, by number; infinite for a datagram that has not arrived.
    delays: "array[float]" = field(default_factory=lambda: array("d"), repr=False)
    sent: int = 0
    received: int = 0
    duplicated: int = 0
    reordered: int = 0  # arrived after a later one of its flow
    damaged: int = 0

    @property
    def lost(self) -> int:
        """While the stream runs, this includes what is on its way."""
        return self.sent - self.received

    @property
    def intact(self) -> bool:
        return self.sent > 0 and not (self.lost or self.duplicated or self.reordered or self.damaged)

    def delay(self, quantile: float) -> float:
        """Of the datagrams that arrived."""
        ordered = sorted(filter(math.isfinite, self.delays))
        return ordered[round(quantile * (len(ordered) - 1))] if ordered else math.inf


class Stream:
    """Sends to `address`, which is `sink`'s, while the `with` block runs."""

    def __init__(
        self,
        source: Host,
        sink: Host,
        address: str,
        *,
        rate: float = 200,  # datagrams per second, over all flows
        flows: int = 4,
        sizes: Sequence[int] = (100, 1200, 400),  # of the payloads, in turn
        dscp: int = 0,
        port: int = 0,  # the sink's; 0 takes any free one
        linger: float = 2.0,  # seconds to wait at the end for datagrams that are missing
    ) -> None:
        self.tally = Tally()
        self.rate = rate
        self._sizes = sizes
        self._linger = linger
        self._newest = [-1] * flows
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._sink = _open_sink(sink, family, port)
        self._sources = [_open_source(source, family, dscp) for _ in range(flows)]
        self._destination = (address, self._sink.getsockname()[1])
        self._stop_sending = threading.Event()
        self._stop_receiving = threading.Event()
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._receiver = threading.Thread(target=self._receive, daemon=True)

    def __enter__(self) -> Self:
        self._receiver.start()
        self._sender.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.stop_sending()
        with contextlib.suppress(LabError):
            wait_until(lambda: failure or not self.tally.lost, "the last datagram", self._linger)
        self._stop_receiving.set()
        self._receiver.join()
        for each in (self._sink, *self._sources):
            each.close()

    def stop_sending(self) -> None:
        self._stop_sending.set()
        self._sender.join()

    def wait_for(self, count: int) -> None:
        """Return once that many more datagrams have been sent."""
        target = self.tally.sent + count
        wait_until(lambda: self.tally.sent >= target, f"{count} datagrams to be sent")

    def _filling(self, number: int) -> bytes:
        start = number % LARGEST_DATAGRAM
        return NOISE[start : start + self._sizes[number % len(self._sizes)] - HEADER.size]

    def _send(self) -> None:
        tally = self.tally
        start = time.monotonic()
        while not self._stop_sending.wait(start + tally.sent / self.rate - time.monotonic()):
            number, filling = tally.sent, self._filling(tally.sent)
            tally.delays.append(math.inf)
            tally.sent += 1
            source = self._sources[number % len(self._sources)]
            with contextlib.suppress(OSError):  # with no route or no room, it counts as lost
                source.sendto(HEADER.pack(number, time.time_ns()) + filling, self._destination)

    def _receive(self) -> None:
        while True:
            try:
                datagram, notes, _, _ = self._sink.recvmsg(
                    LARGEST_DATAGRAM, socket.CMSG_SPACE(TIMESTAMP.size)
                )
            except TimeoutError:
                if self._stop_receiving.is_set():
                    return
            else:
                seconds, nanoseconds = TIMESTAMP.unpack(notes[0][2])
                self._count(datagram, seconds * 10**9 + nanoseconds)

    def _count(self, datagram: bytes, arrived: int) -> None:
        tally = self.tally
        number, departed = HEADER.unpack_from(datagram) if len(datagram) >= HEADER.size else (tally.sent, 0)
        if number >= tally.sent or datagram[HEADER.size :] != self._filling(number):
            tally.damaged += 1
        elif math.isfinite(tally.delays[number]):
            tally.duplicated += 1
        else:
            tally.delays[number] = (arrived - departed) / 1e9
            tally.received += 1
            flow = number % len(self._newest)
            tally.reordered += number < self._newest[flow]
            self._newest[flow] = max(number, self._newest[flow])


def _open_source(host: Host, family: int, dscp: int) -> socket.socket:
    source = host.socket(family)
    source.setblocking(False)
    if family == socket.AF_INET6:
        source.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
    else:
        source.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    return source


def _open_sink(host: Host, family: int, port: int) -> socket.socket:
    sink = host.socket(family)
    sink.settimeout(READ_TIMEOUT)
    sink.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)  # the kernel's time, free of our own scheduling
    try:
        sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
    except PermissionError:  # in a user namespace
        sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    sink.bind(("", port))
    return sink
