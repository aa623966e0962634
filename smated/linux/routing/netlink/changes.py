"""Hears from the kernel that a link, address, route or rule has changed."""

import asyncio
import socket
from collections.abc import Callable, Collection

from smated.config.model import Address
from smated.linux.routing.host import Link
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import HEADER, READ_BYTES
from smated.linux.routing.netlink.relevance import filter_news, is_ours
from smated.linux.routing.rules import SystemRule

# From <linux/rtnetlink.h>.
GROUPS = {"link": 1, "address": 5, "route": 7, "rule": 8, "address6": 9, "route6": 11, "rule6": 19}

BATCH_MESSAGES = 64  # then the packets get a turn


class Changes:
    """Says only that something changed. A survey then finds out what.

    `on_change` is told whether the system's routes may have changed, as they do silently with a link.
    """

    def __init__(self, on_change: Callable[[bool], None]) -> None:
        self._on_change = on_change
        self._links: dict[int, Link] = {}
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        self.watch(())
        self._socket.bind((0, sum(1 << (group - 1) for group in GROUPS.values())))
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
        self._socket.close()

    def watch(self, targets: Collection[Address]) -> None:
        """Hear of the routes that a survey for these would keep, and of no others."""
        filter_news(self._socket, targets)

    def _read(self) -> None:
        for _ in range(BATCH_MESSAGES):
            try:
                message = self._socket.recv(READ_BYTES)
            except BlockingIOError:
                return
            except OSError:  # the kernel had more news than the socket could hold
                self._links.clear()
                self._on_change(True)
            else:
                self._hear(HEADER.unpack_from(message)[1], message[HEADER.size :])

    def _hear(self, kind: int, body: bytes) -> None:
        """The echo of `Netlink.limit_frames` is no news, nor is a wireless link's chatter."""
        if kind in (codec.RTM_NEWRULE, codec.RTM_DELRULE):
            if rule := codec.read_rule(body):  # the operator's may name a table that has not been read
                self._on_change(isinstance(rule, SystemRule))
        elif kind in (codec.RTM_NEWROUTE, codec.RTM_DELROUTE):
            self._on_change(not is_ours(body))
        elif kind == codec.RTM_NEWLINK:
            link = codec.read_link(body)
            if link != self._links.get(link.index):
                self._links[link.index] = link
                self._on_change(True)
        else:
            if kind == codec.RTM_DELLINK:
                self._links.pop(codec.read_link(body).index, None)
            self._on_change(True)
