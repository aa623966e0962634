"""Reads and changes the kernel's links, addresses, routes and rules."""

import errno
from collections.abc import Collection, Sequence
from typing import Literal

from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWROUTE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_NOP, fibmsg
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP, ifinfmsg

from smated.config.model import Address
from smated.linux.routing.host import TUNNEL_GROUP, Host, InterfaceAddress, KernelRoute
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import Channel, Message, message
from smated.linux.routing.netlink.reader import Reader
from smated.linux.routing.rules import Rule, SystemRule

QUEUE_PACKETS = 2000  # what the device holds while we are busy; the standing queue is the core's
ALREADY_GONE = {errno.ENOENT, errno.ESRCH, errno.ENODEV, errno.EADDRNOTAVAIL}

Command = Literal["add", "del"]


class Netlink:
    """Every call blocks. A change that the kernel refuses raises OSError, unless things are as it asks."""

    def __init__(self) -> None:
        self._channel = Channel()
        self._reader = Reader()

    def close(self) -> None:
        self._channel.close()

    def survey(self, targets: Collection[Address] = (), known: Host | None = None) -> Host:
        """Of the system's routes it keeps the connected and default ones, and those that cover a target.

        Or it takes them from `known`, if they cannot have changed.
        """
        return self._reader.survey(targets, known)

    def bring_up(self, device: int, mtu: int) -> None:
        fields = {"index": device, "flags": IFF_UP, "change": IFF_UP}
        request = message(ifinfmsg, fields, mtu=mtu, group=TUNNEL_GROUP, txqlen=QUEUE_PACKETS)
        self._channel.change(RTM_NEWLINK, request)

    def limit_frames(self, device: int, size: int) -> None:
        self._channel.change(RTM_NEWLINK, message(ifinfmsg, {"index": device}, gso_max_size=size))
        # A TCP connection reads the limit only when it looks its route up, as it does after a rule changes.
        for family in codec.FAMILIES.values():
            for command in ("add", "del"):
                idle = message(fibmsg, {"family": family, "action": FR_ACT_NOP}, protocol=codec.PROTOCOL)
                self._change(command, RTM_NEWRULE, idle)

    def address(self, command: Command, device: int, address: InterfaceAddress) -> None:
        self._change(command, RTM_NEWADDR, codec.write_address(device, address))

    def route(self, command: Command, route: KernelRoute) -> None:
        """It is added behind any route of the same metric that the system has there."""
        self._change(command, RTM_NEWROUTE, codec.write_route(route), NLM_F_APPEND)

    def rule(self, command: Command, rule: Rule) -> None:
        # The kernel would take a rule for one that it has, if they differ only in where they go to.
        self._change(command, RTM_NEWRULE, codec.write_rule(rule), 0 if rule.goto else NLM_F_EXCL)

    def move_last(self, rules: Sequence[Rule | SystemRule]) -> None:
        """Among the rules of their priority. None is ever absent: copies are added, and the first removed."""
        for rule in rules:
            self._channel.change(RTM_NEWRULE, _copy(rule), NLM_F_CREATE)
        for rule in reversed(rules):
            self._channel.change(RTM_DELRULE, _copy(rule))

    def _change(self, command: Command, new: int, request: Message, flags: int = NLM_F_EXCL) -> None:
        """The type that deletes a thing follows the type that makes one."""
        kind, flags = (new, NLM_F_CREATE | flags) if command == "add" else (new + 1, 0)
        try:
            self._channel.change(kind, request, flags)
        except OSError as error:
            if error.errno not in ({errno.EEXIST} if command == "add" else ALREADY_GONE):
                raise


def _copy(rule: Rule | SystemRule) -> Message:
    return (
        codec.write_rule(rule) if isinstance(rule, Rule) else message(codec.Verbatim, {"body": rule.message})
    )
