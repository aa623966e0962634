"""Reads a socket of the kernel's news on the event loop."""

import asyncio
from collections.abc import Callable

BATCH_DATAGRAMS = 16  # then the packets get a turn


class Listener:
    def __init__(self, descriptor: int, read: Callable[[], None], on_overflow: Callable[[], None]) -> None:
        """`read` takes one datagram. `on_overflow` hears that there was more than the socket could hold."""
        self._descriptor, self._read, self._on_overflow = descriptor, read, on_overflow
        self._loop = asyncio.get_running_loop()
        self._renewal = self._loop.call_soon(self._watch)

    def close(self) -> None:
        self._renewal.cancel()
        self._loop.remove_reader(self._descriptor)

    def _watch(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._loop.add_reader(self._descriptor, self._read_some)

    def _read_some(self) -> None:
        try:
            for _ in range(BATCH_DATAGRAMS):
                self._read()
        except BlockingIOError:
            pass
        except OSError:
            self._renewal = self._loop.call_soon(self._watch)  # uvloop stops watching a socket at its error
            self._on_overflow()
