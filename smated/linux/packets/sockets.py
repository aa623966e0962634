"""The two kinds of UDP socket: one for each of a site's paths, and one for each address of a hub."""

import errno
import socket
import struct
from collections.abc import Container, Sequence
from ipaddress import ip_address

from smated.config.model import Address, Endpoint
from smated.errors import UserError
from smated.linux.packets.engine import ControlMessage, Origin
from smated.linux.packets.udp import Route, UdpSocket

IP_PKTINFO, IP_FREEBIND = 8, 15  # from <linux/in.h>

_PACKET_INFO_4 = struct.Struct("i4s4x")  # interface, local address
_PACKET_INFO_6 = struct.Struct("16si")  # local address, interface


class PathSocket(UdpSocket):
    """Connected to the hub from a port of the kernel's choosing, so strangers cannot reach it."""

    def __init__(self, source: Address, interface: str | None, remote: Address, port: int) -> None:
        super().__init__(remote.version)
        self.route = Route(self, (str(remote), port))
        try:
            if interface:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            self.socket.bind((str(source), 0))
            self.socket.connect(self.route.peer)
            self.port: int = self.socket.getsockname()[1]
        except OSError:
            self.close()
            raise

    def address_of(self, route: Route) -> tuple[None, Sequence[ControlMessage]]:
        return None, ()

    def _route_of(self, origin: Origin) -> Route:
        return self.route


class Listener(UdpSocket):
    """Answers each path from the address that it dialled, by the uplink that it arrived on."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.address, self.port = ip_address(endpoint.host), endpoint.port
        # Interfaces with a default route. Told to use any other, Linux would take the peer for a neighbour.
        self.uplinks: Container[int] = ()
        try:
            super().__init__(self.address.version)
            self._bind(endpoint)
        except OSError as error:
            cause = explain_listen_error(error, "tunnel.listen", "ss -ulpn")
            raise UserError(f"cannot listen on UDP {endpoint}: {cause}") from None

    def address_of(self, route: Route) -> tuple[tuple[str, int], Sequence[ControlMessage]]:
        if self.family == socket.AF_INET:
            interface = route.interface if route.interface in self.uplinks else 0
            origin = (socket.IPPROTO_IP, IP_PKTINFO, _PACKET_INFO_4.pack(interface, route.local))
        else:  # IPv6 takes the interface as a mere preference, and needs it for a link-local peer
            info = _PACKET_INFO_6.pack(route.local, route.interface)
            origin = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)
        return route.peer, (origin,)

    def _route_of(self, origin: Origin) -> Route:
        peer, port, local, interface = origin
        return Route(self, (socket.inet_ntop(self.family, peer), port), local, interface)

    def _bind(self, endpoint: Endpoint) -> None:
        try:
            self.socket.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # its link may come up later
            if self.family == socket.AF_INET:
                self.socket.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
            else:
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            self.socket.bind((endpoint.host, endpoint.port))
        except OSError:
            self.close()
            raise


def explain_listen_error(error: OSError, key: str, lister: str) -> str:
    if error.errno == errno.EADDRINUSE:
        return f"the port is in use. Stop its user (`{lister}` names it), or change {key}."
    if error.errno == errno.EACCES:
        return "a port below 1024 needs the capability CAP_NET_BIND_SERVICE. Grant it, or use a higher port."
    return f"{error.strerror}. Correct that entry of {key}, or remove it."
