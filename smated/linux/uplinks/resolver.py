"""Looks names up without holding up the event loop, or the daemon's exit."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable
from ipaddress import ip_address
from time import monotonic

from smated.config.model import Address

RETRY_SECONDS = 2.0  # after a failure
RECHECK_SECONDS = 5.0  # after an answer


class Name:
    """A host's name or address. It keeps its last good answer, which beats none when DNS is down too."""

    def __init__(self, host: str, on_answer: Callable[[], None]) -> None:
        self.host = host
        self.addresses: list[Address] = []
        self.error: str | None = None
        self.timeouts = 0  # lookups that no server answered
        self.timed_out = False  # as the last one did
        self._on_answer = on_answer
        self._asking = False
        self._next_lookup = 0.0
        with contextlib.suppress(ValueError):
            self.addresses = [_plain(host)]
        self.is_literal = bool(self.addresses)

    def refresh(self) -> None:
        """Start a lookup, unless one is running or has just ended."""
        if self.is_literal or self._asking or monotonic() < self._next_lookup:
            return
        self._asking = True
        # Not an executor's thread, which exit would wait for: getaddrinfo can hang for half a minute.
        threading.Thread(target=self._look_up, args=(asyncio.get_running_loop(),), daemon=True).start()

    def _look_up(self, loop: asyncio.AbstractEventLoop) -> None:
        answer: list[Address] | Exception
        try:
            answer = look_up(self.host)
        except (OSError, ValueError) as error:
            answer = error
        with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
            loop.call_soon_threadsafe(self._finish, answer)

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


def look_up(host: str) -> list[Address]:
    """Blocks, for as long as the system's resolver likes."""
    found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    return list(dict.fromkeys(_plain(str(address[0])) for *_, address in found))


def _plain(text: str) -> Address:
    """Without a scope, which the path's interface gives, and with a mapped IPv4 address as itself."""
    address = ip_address(text.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
