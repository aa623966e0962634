"""The per-packet loop: read what is waiting, poll each core concerned, and write what it gives back."""

import asyncio
import logging
import math
import select
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from smated.core import output
from smated.core.engine import Batch, size_of
from smated.core.wire.header import MAX_DATAGRAM_BYTES
from smated.linux.engine import Inbox
from smated.linux.moderation import Moderator
from smated.linux.tun import Tun
from smated.linux.udp import CountDrop

log = logging.getLogger(__name__)

PAUSE_SECONDS = 0.05  # no bout of reading takes this long unless the process was held up
FAULT_LOG_SECONDS = 60.0
BATCH_FRAMES = 256  # of all devices together, so that many cannot crowd out the socket that they share
LEAST_FRAMES = 16  # of each
CROWD_DATAGRAMS = 64  # fewer in one read show that the socket is not about to overflow
EARLY_SECONDS = 0.02
IDLE_SECONDS = 0.004  # after this long without a frame or a rest, the next is probably alone


class Route(output.Route, Protocol):
    def send(self, datagrams: Batch, count_drop: CountDrop) -> None: ...


class Source(Protocol):
    """A UDP socket or a TCP connection."""

    def fileno(self) -> int: ...

    def close(self) -> None: ...

    def receive(self, inbox: Inbox, /) -> Mapping[Any, Batch]:
        """What is waiting, by its `Route`."""

    @property
    def is_crowded(self) -> bool: ...


class Core(Protocol):
    """A `Tunnel`, or one site of a hub."""

    def send(self, frames: Batch, now: float, outlet: output.Outlet | None) -> None: ...

    def receive(
        self, datagrams: Batch, route: output.Route, now: float, outlet: output.Outlet | None
    ) -> None: ...

    def poll(self, now: float) -> output.Output: ...

    def count_drop(self, reason: str, count: int = 1) -> None: ...

    @property
    def frame_limit(self) -> int: ...


# From what arrived, whether its socket is about to overflow, and the time: which core gets which datagrams.
Sort = Callable[[Mapping[Route, Batch], bool, float], Iterable[tuple[Core, Batch, Route]]]


@dataclass(eq=False, slots=True)
class Device:
    """A core with its TUN, and whom to tell about them."""

    core: Core
    tun: Tun
    on_event: Callable[[output.Event], None]
    on_frame_limit: Callable[[int], None]
    on_fault: Callable[[Exception], None]
    frame_limit: int = 0
    frames_at: float = -math.inf

    def transmit(self, route: output.Route, datagrams: Batch) -> None:
        route.send(datagrams, self.core.count_drop)  # type: ignore[attr-defined]  # it is one of ours

    def deliver(self, frames: Batch) -> None:
        if refused := self.tun.write(frames):
            self.core.count_drop("tun_write", refused)


class Pump:
    """Its descriptors sit in an epoll of its own, which the event loop watches as one.

    That gives one poll of a core for all that are ready. It also hides their errors from libuv, which
    would stop watching a socket at its first ICMP error.
    """

    def __init__(self, sort: Sort) -> None:
        self._sort = sort
        self._loop = asyncio.get_running_loop()
        self._inbox = Inbox()
        self._moderator = Moderator()
        self._sockets: dict[int, Source] = {}
        self._devices: dict[int, Device] = {}
        self._by_core: dict[Core, Device] = {}
        self._deadlines: dict[Device, float] = {}  # of those that have one
        self._due: dict[Device, None] = {}  # to be polled in the next turn
        self._timer: asyncio.Handle | None = None
        self._timer_due = self._deadline = math.inf
        self._next_fault_log = 0.0
        self._epoll = select.epoll()
        self._loop.add_reader(self._epoll.fileno(), self._turn)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self._epoll.fileno())
        self._epoll.close()
        for source in self._sockets.values():
            source.close()

    def add(self, source: Source) -> None:
        """Read from this socket, and close it in the end."""
        self._sockets[source.fileno()] = source
        self._epoll.register(source, select.EPOLLIN)

    def remove(self, source: Source) -> None:
        del self._sockets[source.fileno()]
        self._epoll.unregister(source)
        source.close()

    def attach(self, device: Device) -> None:
        self._devices[device.tun.fileno()] = self._by_core[device.core] = device
        self._epoll.register(device.tun, select.EPOLLIN)

    def detach(self, core: Core) -> None:
        device = self._by_core.pop(core)
        del self._devices[device.tun.fileno()]
        self._epoll.unregister(device.tun)
        self._deadlines.pop(device, None)
        self._due.pop(device, None)

    def wake(self) -> None:
        """Poll every core soon, because one was told something."""
        self._due = dict.fromkeys(self._devices.values())
        self._schedule(-math.inf)

    def turn(self) -> None:
        """Poll every core now."""
        self._due = dict.fromkeys(self._devices.values())
        self._turn()

    def _turn(self) -> None:
        started = monotonic()
        count = self._read()
        now = monotonic()
        if now - started > PAUSE_SECONDS:  # or the core would take our pause for the paths' silence
            self._read()
            now = monotonic()
        if self._deadline <= now:
            self._due |= {device: None for device, deadline in self._deadlines.items() if deadline <= now}
        due, self._due = self._due, {}
        for device in due:
            try:
                self._poll(device)
            except Exception as fault:
                device.on_fault(fault)
        deadline = -math.inf if self._due else min(self._deadlines.values(), default=math.inf)
        self._schedule(deadline)
        self._moderator.rest(started, count, deadline)

    def _poll(self, device: Device) -> None:
        core = device.core
        result = core.poll(monotonic())
        for route, datagrams in result.datagrams:
            device.transmit(route, datagrams)
        if result.frames:
            device.deliver(result.frames)
        if result.deadline < math.inf:
            self._deadlines[device] = result.deadline
        else:
            self._deadlines.pop(device, None)
        for event in result.events:
            device.on_event(event)
        if core.frame_limit not in (device.frame_limit, 0):
            device.frame_limit = core.frame_limit
            device.on_frame_limit(device.frame_limit)

    def _read(self) -> int:
        """One bounded batch from each descriptor, so that none can starve the others or the loop."""
        count = 0
        ready = self._epoll.poll(0, len(self._sockets) + len(self._devices) + 1)
        for descriptor, _ in ready:
            if source := self._sockets.get(descriptor):
                count += self._receive(source)
            elif device := self._devices.get(descriptor):
                try:
                    count += self._take_frames(device, min(len(ready), len(self._devices)))
                except Exception as fault:
                    device.on_fault(fault)
        return count

    def _take_frames(self, device: Device, rivals: int) -> int:
        """A lone frame should not wait while we find out that it is alone."""
        alone = rivals == 1 and monotonic() - IDLE_SECONDS > max(device.frames_at, self._moderator.rested_at)
        frames = device.tun.read(1 if alone else max(BATCH_FRAMES // rivals, LEAST_FRAMES))
        device.frames_at = monotonic()
        if frames:
            outlet = device if alone and not self._due else None
            self._due[device] = None
            device.core.send(frames, device.frames_at, outlet)
        return max(len(frames), size_of(frames) // MAX_DATAGRAM_BYTES)  # a super-packet is many

    def _receive(self, source: Source) -> int:
        arrivals = source.receive(self._inbox)
        count, now = sum(map(len, arrivals.values())), monotonic()
        crowded = count >= CROWD_DATAGRAMS and len(self._devices) > 1 and source.is_crowded
        for core, datagrams, route in self._sort(arrivals, crowded, now):
            self._due[device := self._by_core[core]] = None
            try:
                core.receive(datagrams, route, now, device if len(datagrams) == 1 else None)
            except Exception:  # a fault of ours must not let a datagram end the tunnel
                if now >= self._next_fault_log:
                    self._next_fault_log = now + FAULT_LOG_SECONDS
                    log.exception("dropped datagrams from %s; please report this fault", route)
        return count

    def _schedule(self, deadline: float) -> None:
        """Under load the deadline slips at every turn, and a timer that is a little early is left alone."""
        self._deadline = deadline
        if self._timer_due <= deadline <= self._timer_due + EARLY_SECONDS:
            return
        if self._timer:
            self._timer.cancel()
        self._timer_due = deadline
        delay = deadline - monotonic()
        if delay == math.inf:
            self._timer = None
        elif delay > 0:  # uvloop rounds to milliseconds, and would spin on a delay that rounds to none
            self._timer = self._loop.call_later(max(delay, 0.001), self._on_timer)
        else:
            self._timer = self._loop.call_soon(self._on_timer)

    def _on_timer(self) -> None:
        postponed = self._deadline > self._timer_due and self._deadline > monotonic()
        self._timer, self._timer_due = None, math.inf
        if postponed:
            self._schedule(self._deadline)
        else:
            self._turn()
