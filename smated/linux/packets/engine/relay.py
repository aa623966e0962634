"""Joins a tunnel's fast path to its device and its sockets. Without a fast path, all is left to the core."""

import math
from collections.abc import Callable, Mapping

from smated.core.engine import Batch
from smated.core.engine.fast_path import FastPath
from smated.linux.packets.engine.frames import read_frames
from smated.linux.packets.engine.inbox import Inbox, Origin


class Relay:
    """The compiled one offers what it reads to `fast_path`, and writes and sends what that gives."""

    def __init__(self, device: int, count_drop: Callable[[str, int], None]) -> None:
        self._device = device
        self.fast_path: FastPath | None = None
        self.wake_at = math.inf  # when the pump will next look at this tunnel

    def read(self, most: int, most_bytes: int) -> Batch | None:
        """The frames that are left to the core; None if there are none, and `wake_at` is soon enough."""
        return read_frames(self._device, most, most_bytes)

    def tick(self) -> None:
        """As the fast path's."""

    def forget_routes(self) -> None:
        """Ask each route again how to send by it, because a socket has closed."""


def relay_datagrams(
    inbox: Inbox, descriptor: int, routes: Mapping[Origin, object], most: int, crowd: int
) -> tuple[dict[Origin, Batch], list[Relay]] | None:
    """Offer each origin's datagrams to its route's `relay`, unless `crowd` or more were waiting.

    Returns what is left to the cores, and the relays whose `wake_at` is too late now; None if neither.
    """
    return inbox.receive(descriptor, most), []
