"""UDP sockets that move datagrams in batches, and the routes that the core knows them by."""

import contextlib
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import monotonic

from smated.config.model import Endpoint
from smated.core.engine import Batch
from smated.core.output import Singly
from smated.linux.packets.crowding import Crowding
from smated.linux.packets.engine import ControlMessage, Origin, Relay, send_datagrams

# From <linux/udp.h>, <linux/in.h>, <linux/in6.h> and <asm/socket.h>.
UDP_SEGMENT, UDP_GRO = 103, 104
IP_MTU_DISCOVER, IPV6_MTU_DISCOVER, PMTUDISC_PROBE = 10, 23, 3
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_MEMINFO = 32, 33, 55

BUFFER_BYTES = 4 << 20  # the kernel doubles it: some 30 ms of datagrams at a gigabit
MAX_ROUTES = 8192  # remembered for each socket; strangers can make any number

CountDrop = Callable[[str, int], None]


@dataclass(unsafe_hash=True, slots=True)
class Route:
    """One UDP flow. At the hub, that includes the address that was dialled and the way in."""

    via: "UdpSocket"
    peer: tuple[str, int]
    local: bytes = b""
    interface: int = 0
    segmenting: bool = field(default=True, compare=False)  # until the way out refuses UDP_SEGMENT
    is_stream: bool = field(default=False, init=False, compare=False)
    relay: Relay | None = field(default=None, init=False, compare=False)

    @property
    def overhead(self) -> int:
        return 28 if self.via.family == socket.AF_INET else 48

    def __str__(self) -> str:
        return str(Endpoint(*self.peer))

    def address(self) -> tuple[int, tuple[str, int] | None, Sequence[ControlMessage], bool]:
        """For a relay: the descriptor, what sendmsg(2) needs to be told, and whether it may batch."""
        return self.via.fileno(), *self.via.address_of(self), self.segmenting and self.via.can_segment

    def send(self, datagrams: Batch | Singly, count_drop: CountDrop) -> None:
        """Never blocks or raises: what the kernel will not take now is lost, as on any link."""
        via = self.via
        peer, control = via.address_of(self)
        segmenting = self.segmenting and via.can_segment
        if isinstance(datagrams, Singly):
            datagrams, segmenting = datagrams.datagrams, False
        full, failed, goes_on = send_datagrams(via.socket, datagrams, peer, control, segmenting)
        if segmenting:
            self.segmenting = goes_on
        if full:
            count_drop("socket_full", full)
        if failed:
            count_drop("send_error", failed)


class UdpSocket(ABC):
    """What a site's path and a hub's listener have in common."""

    def __init__(self, version: int) -> None:
        self.family = socket.AF_INET if version == 4 else socket.AF_INET6
        self.socket = socket.socket(self.family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.routes: dict[Origin, Route] = {}
        self._crowding = Crowding()
        self._forbid_fragments()
        self._enlarge_buffers()
        self._try_option(socket.SOL_UDP, UDP_GRO, 1)
        self.can_segment = self._try_option(socket.SOL_UDP, UDP_SEGMENT, 0)

    def fileno(self) -> int:
        return self.socket.fileno()

    @property
    def is_crowded(self) -> bool:
        used, size = struct.unpack("II", self.socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 8))
        return self._crowding.judge(used / size, monotonic())

    def close(self) -> None:
        self.socket.close()

    def by_route(self, batches: dict[Origin, Batch]) -> dict[Route, Batch]:
        return {self.routes.get(origin) or self._learn(origin): each for origin, each in batches.items()}

    @abstractmethod
    def address_of(self, route: Route) -> tuple[tuple[str, int] | None, Sequence[ControlMessage]]:
        """What sendmsg(2) needs to be told of a route."""

    @abstractmethod
    def _route_of(self, origin: Origin) -> Route: ...

    def _learn(self, origin: Origin) -> Route:
        if len(self.routes) >= MAX_ROUTES:
            self.routes.clear()
        self.routes[origin] = route = self._route_of(origin)
        return route

    def _forbid_fragments(self) -> None:
        """Set DF and ignore what ICMP has claimed: the core finds each path's MTU by probing."""
        if self.family == socket.AF_INET:
            self.socket.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, PMTUDISC_PROBE)
        else:
            self.socket.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER, PMTUDISC_PROBE)
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, 1)

    def _enlarge_buffers(self) -> None:
        """In a user namespace we may not force a size, and get what the system's limit allows."""
        for forced, capped in ((SO_SNDBUFFORCE, socket.SO_SNDBUF), (SO_RCVBUFFORCE, socket.SO_RCVBUF)):
            if not self._try_option(socket.SOL_SOCKET, forced, BUFFER_BYTES):
                self.socket.setsockopt(socket.SOL_SOCKET, capped, BUFFER_BYTES)

    def _try_option(self, level: int, option: int, value: int) -> bool:
        with contextlib.suppress(OSError):
            self.socket.setsockopt(level, option, value)
            return True
        return False
