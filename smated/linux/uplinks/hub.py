"""A hub's listening sockets, and the routing that lets them use every uplink."""

import logging
import socket
from collections.abc import Iterator
from ipaddress import ip_address

from smated.config.model import Address, Config, Endpoint
from smated.linux.packets.pump import Pump
from smated.linux.packets.sockets import Listener
from smated.linux.packets.tcp_listener import TcpListener
from smated.linux.routing.host import Host
from smated.linux.routing.wanted import Plan

log = logging.getLogger(__name__)


class Hub:
    def __init__(self, config: Config, pump: Pump) -> None:
        self._listeners: list[Listener] = []
        self._tcp = TcpListener(pump)
        self._absent: set[Address] = set()
        for endpoint in _usable(config.listen):
            self._listeners.append(Listener(endpoint))
            pump.add(self._listeners[-1])
        for endpoint in _usable(config.listen_tcp):
            self._tcp.add(endpoint)

    def close(self) -> None:
        """Call before the pump is closed."""
        self._tcp.close()

    def remotes(self) -> list[Address]:
        return []

    def plan(self, host: Host, plan: Plan) -> None:
        keys: dict[Address, str] = {}
        for text, port in self._tcp.addresses:
            plan.answer(ip_address(text), port, socket.IPPROTO_TCP)
            keys[ip_address(text)] = "tunnel.listen_tcp"
        for listener in self._listeners:
            plan.answer(listener.address, listener.port)
            listener.uplinks = {way.link.index for way in host.default_exits(listener.address.version)}
            keys[listener.address] = "tunnel.listen"
        self._report_absent(host, keys)

    def routed(self) -> None:
        """The listeners are open already."""

    def _report_absent(self, host: Host, keys: dict[Address, str]) -> None:
        held = {each.address.ip for each in host.addresses}
        absent = {address for address in keys if not (address.is_unspecified or address in held)}
        for address in absent - self._absent:
            log.warning("waiting for an interface to get the address %s of %s", address, keys[address])
        self._absent = absent


def _usable(endpoints: tuple[Endpoint, ...]) -> Iterator[Endpoint]:
    for endpoint in endpoints:
        if endpoint.host == "::" and len(endpoints) > 1 and not _has_ipv6():
            log.warning("not listening on %s: this kernel has no IPv6", endpoint)
        else:
            yield endpoint


def _has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True
