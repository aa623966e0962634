"""Hears from the kernel that a link, address, route or rule has changed."""

from collections.abc import Callable, Collection

from pyroute2.netlink import rtnl

from smated.config.model import Address
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import Channel
from smated.linux.routing.netlink.listener import Listener
from smated.linux.routing.netlink.relevance import filter_news, is_ours
from smated.linux.routing.rules import SystemRule

GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV4_RULE
    | rtnl.RTMGRP_IPV6_IFADDR | rtnl.RTMGRP_IPV6_ROUTE | rtnl.RTMGRP_IPV6_RULE
)  # fmt: skip
LINK_INDEX, CHANGED_FLAGS = slice(4, 8), slice(12, 16)  # in a link's body


class Changes:
    """Says only that something changed. A survey then finds out what.

    `on_change` is told whether the system's routes may have changed, as they do silently with a link.
    """

    def __init__(self, on_change: Callable[[bool], None]) -> None:
        self._on_change = on_change
        self._links: dict[bytes, bytes] = {}
        self._channel = Channel()
        self._socket = self._channel.socket
        self._socket.setblocking(False)
        self.watch(())
        self._socket.bind((0, GROUPS))
        self._listener = Listener(self._socket.fileno(), self._read, self._forget)

    def close(self) -> None:
        self._listener.close()
        self._channel.close()

    def watch(self, targets: Collection[Address]) -> None:
        """Hear of the routes that a survey for these would keep, and of no others."""
        filter_news(self._socket, targets)

    def _read(self) -> None:
        for kind, _, body in self._channel.receive():
            self._hear(kind, body)

    def _forget(self) -> None:
        self._links.clear()
        self._on_change(True)

    def _hear(self, kind: int, body: bytes) -> None:
        """The echo of `Netlink.limit_frames` is no news, nor is a wireless link's chatter."""
        if kind in (rtnl.RTM_NEWRULE, rtnl.RTM_DELRULE):
            if rule := codec.read_rule(body):  # the operator's may name a table that has not been read
                self._on_change(isinstance(rule, SystemRule))
        elif kind in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
            self._on_change(not is_ours(body))
        elif kind == rtnl.RTM_NEWLINK:
            body = body[: CHANGED_FLAGS.start] + bytes(4) + body[CHANGED_FLAGS.stop :]
            state = codec.trim(body, *codec.LINK_PARTS)  # not decoded, which would hold the packets up
            if state != self._links.get(body[LINK_INDEX]):
                self._links[body[LINK_INDEX]] = state
                self._on_change(True)
        else:
            if kind == rtnl.RTM_DELLINK:
                self._links.pop(body[LINK_INDEX], None)
            self._on_change(True)
