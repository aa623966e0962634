"""A hub's TCP ports. A connection is a stranger's until the core sends a shard by it."""

import asyncio
import errno
import resource
import socket
from collections import Counter
from ipaddress import ip_address
from time import monotonic

from smated.config.model import Endpoint
from smated.errors import UserError
from smated.linux.packets.pump import Pump
from smated.linux.packets.sockets import IP_FREEBIND, explain_listen_error
from smated.linux.packets.tcp import USUAL_MTU, Connection, limit_packets

MAX_STRANGERS = 256
STRANGER_SECONDS = 10.0  # for a handshake and a first shard, with several losses
UNUSED_SECONDS = 300.0  # far longer than a path that is up goes without a shard
MAX_CONNECTIONS = 4096
ACCEPTS_AT_ONCE = 16  # then the packets get a turn
PAUSE_SECONDS = 1.0  # when the process is out of descriptors or memory
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


def listen(endpoint: Endpoint) -> socket.socket:
    server = None
    try:
        server = socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET)
        server.setblocking(False)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # its link may come up later
        if server.family == socket.AF_INET6:
            server.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        limit_packets(server, USUAL_MTU)  # for sites of a release that does not
        server.bind((endpoint.host, endpoint.port))
        server.listen(MAX_STRANGERS)
    except OSError as error:
        if server:
            server.close()
        cause = explain_listen_error(error, "tunnel.listen_tcp", "ss -tlpn")
        raise UserError(f"cannot listen on TCP {endpoint}: {cause}") from None
    return server


class TcpListener:
    """Accepts on any number of ports, whose connections share the limits, and hands each to the pump."""

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._loop = asyncio.get_running_loop()
        self._servers: list[socket.socket] = []
        self._timers: dict[Connection, asyncio.TimerHandle] = {}  # of every connection, the oldest first
        self._strangers: dict[Connection, None] = {}

    @property
    def addresses(self) -> list[tuple[str, int]]:
        return [server.getsockname()[:2] for server in self._servers]

    def add(self, endpoint: Endpoint) -> None:
        self._servers.append(listen(endpoint))
        self._resume(self._servers[-1])

    def close(self) -> None:
        while self._servers:
            self._loop.remove_reader(self._servers[-1].fileno())
            self._servers.pop().close()
        for connection in list(self._timers):
            self._drop(connection)

    def _resume(self, server: socket.socket) -> None:
        if server in self._servers:
            self._loop.add_reader(server.fileno(), self._accept, server)

    def _accept(self, server: socket.socket) -> None:
        for _ in range(ACCEPTS_AT_ONCE):
            try:
                stream, peer = server.accept()
            except OSError as error:
                if error.errno in _SHORTAGES:
                    self._loop.remove_reader(server.fileno())
                    self._loop.call_later(PAUSE_SECONDS, self._resume, server)
                return
            self._make_room()
            connection = Connection(stream, Endpoint(*peer[:2]), self._drop)
            self._strangers[connection] = None
            self._timers[connection] = self._loop.call_later(STRANGER_SECONDS, self._review, connection)
            self._pump.add(connection)

    def _make_room(self) -> None:
        """A stranger gives way first: the oldest from the network that has most."""
        self._strangers = {each: None for each in self._strangers if _is_unused(each)}
        most = min(MAX_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        if len(self._strangers) < MAX_STRANGERS and len(self._timers) < most:
            return
        if self._strangers:
            origins = {each: _origin(each) for each in self._strangers}
            counts = Counter(origins.values())
            self._drop(max(origins, key=lambda each: counts[origins[each]]))
        else:
            self._drop(min(self._timers, key=lambda each: each.carried_at))

    def _review(self, connection: Connection) -> None:
        if _is_unused(connection):
            self._drop(connection)
        else:
            self._timers[connection] = self._loop.call_later(UNUSED_SECONDS, self._review, connection)

    def _drop(self, connection: Connection) -> None:
        self._timers.pop(connection).cancel()
        self._strangers.pop(connection, None)
        self._pump.remove(connection)


def _is_unused(connection: Connection) -> bool:
    return monotonic() - connection.carried_at > UNUSED_SECONDS


def _origin(connection: Connection) -> str | bytes:
    """An IPv4 address, or the /64 of an IPv6 one, all of which one host may use."""
    host = connection.peer.host
    return ip_address(host).packed[:8] if ":" in host else host
