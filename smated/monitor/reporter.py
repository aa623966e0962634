"""Makes reports in small steps, so that the packet loop never waits long, however many sites there are.

That loop takes the snapshots of a few sites, and the monitor's thread writes them down and then pauses: while
it works, the packet loop must wait for the interpreter's lock after every system call. Only text is kept from
step to step, since a heap of objects would start the garbage collector, which stops both threads.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from time import monotonic, thread_time
from typing import Protocol

from smated.core.snapshot import HubSnapshot, Snapshot

# After a report the next waits this many times its CPU time, which bounds what a flood of requests can cost.
REST_FACTOR = 9
LONGEST_REST_SECONDS = 4.0  # well within a scrape's usual timeout
STRETCH_SECONDS = 0.001  # of writing, between pauses

# A lone tunnel's snapshot, or a hub's sites a few at a time. Each is taken when it is asked for.
Snapshots = Iterator[Snapshot | HubSnapshot]
_Taken = tuple[Snapshot | HubSnapshot | None, float]  # the next of them, and the CPU time that it took


class Report(Protocol):
    def add(self, snapshot: Snapshot | HubSnapshot) -> None: ...

    def finish(self) -> bytes: ...


class Reporter:
    """Of one format. All who ask while it rests get the same next report."""

    def __init__(
        self,
        begin: Callable[[], Report],
        snapshots: Callable[[], Snapshots],
        packet_loop: asyncio.AbstractEventLoop,
    ) -> None:
        self._begin, self._snapshots, self._packet_loop = begin, snapshots, packet_loop
        self._turn = asyncio.Lock()
        self._next: asyncio.Task[bytes] | None = None
        self._rested_at = 0.0

    async def report(self) -> bytes:
        self._next = self._next or asyncio.create_task(self._wait_and_write())
        return await asyncio.shield(self._next)

    async def _wait_and_write(self) -> bytes:
        async with self._turn:
            await asyncio.sleep(self._rested_at - monotonic())
            self._next = None  # whoever asks from now on wants newer facts
            return await self._write()

    async def _write(self) -> bytes:
        report, snapshots, spent = self._begin(), self._snapshots(), 0.0
        while True:
            taken: Future[_Taken] = Future()
            self._packet_loop.call_soon_threadsafe(_take, snapshots, taken)
            snapshot, taking = await asyncio.wrap_future(taken)
            if snapshot is None:
                self._rested_at = monotonic() + min(REST_FACTOR * spent, LONGEST_REST_SECONDS)
                return report.finish()
            spent += taking + await _add_with_pauses(report, snapshot)


async def _add_with_pauses(report: Report, snapshot: Snapshot | HubSnapshot) -> float:
    """Pauses for as long as it has worked. Returns its CPU time."""
    parts: list[Snapshot | HubSnapshot] = [snapshot]
    if isinstance(snapshot, HubSnapshot) and snapshot.sites:
        parts = [replace(snapshot, sites=(site,)) for site in snapshot.sites]
    began = resumed = thread_time()
    for part in parts:
        report.add(part)
        if (worked := thread_time() - resumed) > STRETCH_SECONDS:
            await asyncio.sleep(worked)
            resumed = thread_time()
    return thread_time() - began


def _take(snapshots: Snapshots, taken: Future[_Taken]) -> None:
    """A plain callback, since a task would cost three turns of a loop that may be busy."""
    if taken.set_running_or_notify_cancel():
        began = thread_time()
        try:
            taken.set_result((next(snapshots, None), thread_time() - began))
        except Exception as fault:
            taken.set_exception(fault)
