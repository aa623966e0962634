"""Looks names up without holding up the event loop, or the daemon's exit."""

import asyncio
import contextlib
import math
import socket
import threading
from collections.abc import Callable, Sequence
from functools import partial
from ipaddress import ip_address
from time import monotonic
from typing import TypeVar

from smated.config.model import Address
from smated.linux.routing.host import Exit
from smated.linux.uplinks import dns

RETRY_SECONDS = 2.0  # after a failure
RECHECK_SECONDS = 5.0  # after an answer

Answer = TypeVar("Answer")


class Name:
    """A host's name or address. It keeps its last good answer, which beats none when DNS is down too.

    An uplink behind a login page answers every name with that page. So no answer displaces an address at
    which a path has found the hub, and each uplink can be asked for an answer of its own.
    """

    def __init__(self, host: str, on_answer: Callable[[], None]) -> None:
        self.host = host
        self.addresses: list[Address] = []  # as the system's resolver has it
        self._proved: dict[int, Address] = {}  # by path, the newest last
        self._by_path: dict[int, list[Address]] = {}  # as each one's uplink has it
        self._ask_at: dict[int, float] = {}
        self.error: str | None = None
        self.timeouts = 0  # lookups that no server answered
        self.timed_out = False  # as the last one did
        self._on_answer = on_answer
        self._asking = False
        self._next_lookup = 0.0
        with contextlib.suppress(ValueError):
            self.addresses = [_plain(host)]
        self.is_literal = bool(self.addresses)

    def candidates(self, path_id: int) -> list[Address]:
        """Every address that the path may try, the likeliest first."""
        by_uplinks = [each for answer in self._by_path.values() for each in answer]
        own = self._by_path.get(path_id, [])
        return list(dict.fromkeys([*reversed(self._proved.values()), *own, *self.addresses, *by_uplinks]))

    def misleading(self, path_id: int) -> list[Address]:
        """What the path's own uplink answers, if since then other uplinks have led elsewhere, to the hub."""
        own, proved = self._by_path.get(path_id, []), set(self._proved.values())
        is_known = any(not proved.isdisjoint(answer) for answer in self._by_path.values())
        return own if is_known and proved.isdisjoint(own) else []

    def prove(self, path_id: int, address: Address) -> None:
        """The hub has answered that path at this address."""
        self._proved.pop(path_id, None)
        self._proved[path_id] = address

    def ask_by(self, path_id: int, exits: Sequence[Exit]) -> None:
        """Start a lookup by that path's uplink, unless one is running or has just ended."""
        if exits and monotonic() >= self._ask_at.get(path_id, 0.0):
            self._ask_at[path_id] = math.inf
            _in_thread(partial(dns.ask, self.host, exits), partial(self._hear_uplink, path_id))

    def _hear_uplink(self, path_id: int, answer: list[Address]) -> None:
        self._ask_at[path_id] = monotonic() + RECHECK_SECONDS
        if answer and set(answer) != set(self._by_path.get(path_id, ())):
            self._by_path[path_id] = answer
            self._on_answer()

    def refresh(self) -> None:
        """Start a lookup, unless one is running or has just ended."""
        if self.is_literal or self._asking or monotonic() < self._next_lookup:
            return
        self._asking = True
        _in_thread(self._look_up, self._finish)

    def _look_up(self) -> list[Address] | Exception:
        try:
            return look_up(self.host)
        except (OSError, ValueError) as error:
            return error

    def _finish(self, answer: list[Address] | Exception) -> None:
        self._asking = False
        self.timed_out = isinstance(answer, Exception) and answer.args[0] == socket.EAI_AGAIN
        self.timeouts += self.timed_out
        if isinstance(answer, Exception):
            self.error = str(answer.args[-1])
        else:
            self.addresses, self.error = answer, None
        self._next_lookup = monotonic() + (RETRY_SECONDS if self.error else RECHECK_SECONDS)
        self._on_answer()


def _in_thread(ask: Callable[[], Answer], hear: Callable[[Answer], None]) -> None:
    """Not an executor's thread, which exit would wait for: getaddrinfo can hang for half a minute."""
    loop = asyncio.get_running_loop()

    def run() -> None:
        answer = ask()
        with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
            loop.call_soon_threadsafe(hear, answer)

    threading.Thread(target=run, daemon=True).start()


def look_up(host: str) -> list[Address]:
    """Blocks, for as long as the system's resolver likes."""
    found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    return list(dict.fromkeys(_plain(str(address[0])) for *_, address in found))


def _plain(text: str) -> Address:
    """Without a scope, which the path's interface gives, and with a mapped IPv4 address as itself."""
    address = ip_address(text.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
