"""Reads and changes the kernel's links, addresses, routes and rules."""

import errno
import socket
from collections.abc import Collection
from typing import Literal

from smated.config.model import Address
from smated.linux.routing.host import TUNNEL_GROUP, Host, InterfaceAddress, KernelRoute
from smated.linux.routing.netlink import codec, reader
from smated.linux.routing.netlink.channel import (
    NLM_F_APPEND,
    NLM_F_CREATE,
    NLM_F_EXCL,
    Channel,
    attribute,
)
from smated.linux.routing.rules import Rule, SystemRule

QUEUE_PACKETS = 2000  # what the device holds while we are busy; the standing queue is the core's
ALREADY_GONE = {errno.ENOENT, errno.ESRCH, errno.ENODEV, errno.EADDRNOTAVAIL}

Command = Literal["add", "del"]


class Netlink:
    """Every call blocks. A change that the kernel refuses raises OSError, unless things are as it asks."""

    def __init__(self) -> None:
        self._channel = Channel(socket.NETLINK_ROUTE)

    def close(self) -> None:
        self._channel.close()

    def survey(self, targets: Collection[Address] = (), known: Host | None = None) -> Host:
        """Of the system's routes it keeps the connected and default ones, and those that cover a target.

        Or it takes them from `known`, if they cannot have changed.
        """
        return reader.survey(targets, known)

    def bring_up(self, device: int, mtu: int) -> None:
        values = {codec.IFLA_MTU: mtu, codec.IFLA_GROUP: TUNNEL_GROUP, codec.IFLA_TXQLEN: QUEUE_PACKETS}
        self._set_link(device, codec.IFF_UP, values)

    def limit_frames(self, device: int, size: int) -> None:
        self._set_link(device, 0, {codec.IFLA_GSO_MAX_SIZE: size})
        # A TCP connection reads the limit only when it looks its route up, as it does after a rule changes.
        for family in codec.FAMILIES.values():
            idle = codec.ROUTE.pack(family, 0, 0, 0, 0, 0, 0, codec.FR_ACT_NOP, 0)
            idle += attribute(codec.FRA_PROTOCOL, bytes([codec.PROTOCOL]))
            self._change("add", codec.RTM_NEWRULE, idle)
            self._change("del", codec.RTM_NEWRULE, idle)

    def address(self, command: Command, device: int, address: InterfaceAddress) -> None:
        self._change(command, codec.RTM_NEWADDR, codec.write_address(device, address))

    def route(self, command: Command, route: KernelRoute) -> None:
        """It is added behind any route of the same metric that the system has there."""
        self._change(command, codec.RTM_NEWROUTE, codec.write_route(route), NLM_F_APPEND)

    def rule(self, command: Command, rule: Rule) -> None:
        # The kernel would take a rule for one that it has, if they differ only in where they go to.
        self._change(command, codec.RTM_NEWRULE, codec.write_rule(rule), 0 if rule.goto else NLM_F_EXCL)

    def move_last(self, rule: Rule | SystemRule) -> None:
        """Among the rules of its priority. It is never absent: a copy is added, and the first one removed."""
        body = codec.write_rule(rule) if isinstance(rule, Rule) else rule.message
        self._channel.request((codec.RTM_NEWRULE, NLM_F_CREATE, body))
        self._channel.request((codec.RTM_DELRULE, 0, body))

    def _set_link(self, device: int, flags: int, values: dict[int, int]) -> None:
        body = codec.LINK.pack(0, 0, device, flags, flags)
        body += b"".join(codec.number(kind, value) for kind, value in values.items())
        self._channel.request((codec.RTM_NEWLINK, 0, body))

    def _change(self, command: Command, new: int, body: bytes, flags: int = NLM_F_EXCL) -> None:
        """The type that deletes a thing follows the type that makes one."""
        try:
            self._channel.request(
                (new, NLM_F_CREATE | flags, body) if command == "add" else (new + 1, 0, body)
            )
        except OSError as error:
            if error.errno not in ({errno.EEXIST} if command == "add" else ALREADY_GONE):
                raise
