"""A hub's listening sockets, and the routing that lets them use every uplink."""

import logging
import socket

from smated.config.model import Address, Endpoint
from smated.linux.host import Host
from smated.linux.plan import Plan
from smated.linux.pump import Pump
from smated.linux.sockets import Listener

log = logging.getLogger(__name__)


class Hub:
    def __init__(self, endpoints: tuple[Endpoint, ...], pump: Pump) -> None:
        self._listeners: list[Listener] = []
        self._absent: set[Listener] = set()
        for endpoint in endpoints:
            if endpoint.host == "::" and len(endpoints) > 1 and not _has_ipv6():
                log.warning("not listening on %s: this kernel has no IPv6", endpoint)
                continue
            self._listeners.append(Listener(endpoint))
            pump.add(self._listeners[-1])

    def remotes(self) -> list[Address]:
        return []

    def plan(self, host: Host, plan: Plan) -> None:
        for listener in self._listeners:
            plan.answer(listener.address, listener.port)
            listener.uplinks = {way.link.index for way in host.default_exits(listener.address.version)}
        self._report_absent(host)

    def routed(self) -> None:
        """The listeners are open already."""

    def _report_absent(self, host: Host) -> None:
        held = {each.address.ip for each in host.addresses}
        absent = {
            each for each in self._listeners if not (each.address.is_unspecified or each.address in held)
        }
        for listener in absent - self._absent:
            log.warning("waiting for an interface to get the address %s of tunnel.listen", listener.address)
        self._absent = absent


def _has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True
