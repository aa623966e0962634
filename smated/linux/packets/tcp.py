"""A TCP connection that carries a path's datagrams. It is its own route."""

import asyncio
import contextlib
import errno
import math
import os
import socket
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from smated.config.model import Address, Endpoint
from smated.core.drops import Malformed
from smated.core.engine import Batch
from smated.core.wire import framing
from smated.core.wire.header import TALLIED_AS
from smated.linux.packets.engine import Relay
from smated.linux.packets.udp import CountDrop

UNSENT_BYTES = 16 << 10  # in the kernel: enough to keep sending until the loop's next turn
BACKLOG_SECONDS = 0.3  # outlasts one retransmission timeout; later than that, a shard is of no use
BACKLOG_BYTES = 1 << 20
READ_BYTES = 128 << 10
UNANSWERED_BYTES = 4096  # a few dozen handshakes
HEADER_BYTES = {socket.AF_INET: 52, socket.AF_INET6: 72}  # IP, and TCP with timestamps
# TCP learns of a narrow link only by ICMP, which many drop. So its packets keep to a size that passes on
# nearly every link, IPv6's minimum, or else to IPv4's.
USUAL_MTU, NARROW_MTU = 1280, 576
_OPTION_BYTES = 12  # of those headers, which count as part of a segment's size (RFC 6691)


class _Chunk(NamedTuple):
    data: bytes
    datagrams: int
    queued_at: float


class Connection:
    """The core paces what it sends, so the backlog here is only what a stall has held up."""

    is_stream = True
    relay: Relay | None = None

    def __init__(self, stream: socket.socket, peer: Endpoint, on_end: Callable[["Connection"], None]) -> None:
        """`on_end` is called from the loop once the connection has failed, and should close it."""
        self.peer = peer
        self.port: int = stream.getsockname()[1]
        self.overhead = HEADER_BYTES[stream.family] + framing.LENGTH_BYTES
        self.error: str | None = None
        self.carried_at = -math.inf  # when the core last sent a shard by it, which it does for no stranger
        self._socket, self._on_end = stream, on_end
        self._loop = asyncio.get_running_loop()
        self._decoder = framing.Decoder()
        self._allowance: float = UNANSWERED_BYTES  # to be read before the core has sent anything
        self._begun = b""  # the rest of a chunk that the kernel has taken in part
        self._backlog: deque[_Chunk] = deque()
        self._backlog_bytes = 0
        self._is_blocked = False
        self._ending: asyncio.Handle | None = None
        _tune(stream)

    @property
    def route(self) -> "Connection":
        return self

    def __str__(self) -> str:
        return f"{self.peer} over TCP"

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._stop("closed")
        if self._ending:
            self._ending.cancel()
        self._socket.close()

    def receive(self) -> dict["Connection", Batch]:
        try:
            data = self._socket.recv(int(min(READ_BYTES, self._allowance + 1)))
            self._allowance -= len(data)
            if not data:
                self._fail("closed by the peer")
            elif self._allowance < 0:
                self._fail("no handshake")
            elif datagrams := self._decoder.feed(data):
                return {self: Batch(datagrams)}
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(str(error.strerror))
        except Malformed:
            self._fail("the peer is not smated")
        return {}

    def send(self, datagrams: Batch, count_drop: CountDrop) -> None:
        """Never blocks or raises. What has waited too long is lost, whole datagrams at a time."""
        if self.error:
            count_drop("send_error", len(datagrams))
            return
        now, self._allowance = monotonic(), math.inf
        if datagrams[0][0] in TALLIED_AS:
            self.carried_at = now
        self._backlog.append(_Chunk(framing.encode(datagrams), len(datagrams), now))
        self._backlog_bytes += len(self._backlog[-1].data)
        if not self._is_blocked:
            self._flush()
        while self._backlog and (
            self._backlog_bytes > BACKLOG_BYTES or now - self._backlog[0].queued_at > BACKLOG_SECONDS
        ):
            count_drop("socket_full", self._take_chunk().datagrams)

    def _take_chunk(self) -> _Chunk:
        self._backlog_bytes -= len(self._backlog[0].data)
        return self._backlog.popleft()

    def _flush(self) -> None:
        try:
            while self._begun or self._backlog:
                self._begun = self._begun or self._take_chunk().data
                self._begun = self._begun[self._socket.send(self._begun) :]
        except BlockingIOError:
            self._set_blocked(True)
        except OSError as error:
            self._fail(str(error.strerror))
        else:
            self._set_blocked(False)

    def _set_blocked(self, blocked: bool) -> None:
        if blocked and not self._is_blocked:
            self._loop.add_writer(self.fileno(), self._flush)
        elif self._is_blocked and not blocked:
            self._loop.remove_writer(self.fileno())
        self._is_blocked = blocked

    def _fail(self, cause: str) -> None:
        if not self.error:
            self._stop(cause)
            self._ending = self._loop.call_soon(self._on_end, self)

    def _stop(self, cause: str) -> None:
        self.error = self.error or cause
        self._set_blocked(False)
        self._backlog.clear()


def connect(
    source: Address,
    interface: str | None,
    remote: Address,
    port: int,
    on_end: Callable[[Connection], None],
    is_narrow: bool = False,
) -> Connection:
    """Returns at once. What is sent meanwhile waits for the connection."""
    stream = socket.socket(socket.AF_INET if remote.version == 4 else socket.AF_INET6)
    try:
        stream.setblocking(False)
        limit_packets(stream, NARROW_MTU if is_narrow else USUAL_MTU)
        if interface:
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        stream.bind((str(source), 0))
        if (code := stream.connect_ex((str(remote), port))) not in (0, errno.EINPROGRESS):
            raise OSError(code, os.strerror(code))
        return Connection(stream, Endpoint(str(remote), port), on_end)
    except OSError:
        stream.close()
        raise


def limit_packets(stream: socket.socket, mtu: int) -> None:
    """Call before the connection is made. The peer is told, so it holds in both directions."""
    stream.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_MAXSEG, mtu - HEADER_BYTES[stream.family] + _OPTION_BYTES
    )


def _tune(stream: socket.socket) -> None:
    stream.setblocking(False)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
    # The core finds the rate. Beneath it, BBR does not also slow down for a radio's random loss.
    with contextlib.suppress(OSError):
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
