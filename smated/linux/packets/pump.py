"""The per-packet loop: read what is waiting, poll each core concerned, and write what it gives back."""

import logging
import math
import select
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from smated.core import output
from smated.core.egress.egress import Shortcut
from smated.core.engine import Batch, size_of
from smated.core.limiter import Limiter
from smated.core.wire.header import MAX_DATAGRAM_BYTES
from smated.linux.packets.engine import Inbox, deliver_lone
from smated.linux.packets.loop import running_loop
from smated.linux.packets.moderation import Moderator
from smated.linux.packets.tun import Tun
from smated.linux.packets.udp import CountDrop

log = logging.getLogger(__name__)

PAUSE_SECONDS = 0.05  # no bout of reading takes this long unless the process was held up
FAULT_LOG_SECONDS = 60.0
BATCH_FRAMES = 256  # of all devices together, so that many cannot crowd out the socket that they share
LEAST_FRAMES = 16  # of each
CROWD_DATAGRAMS = 64  # fewer in one read show that the socket is not about to overflow
BATCH_DESCRIPTORS = 40  # the kernel takes the others first next time
IDLE_SECONDS = 0.004  # after this long without a frame or a rest, the next is probably alone


class Route(output.Route, Protocol):
    def send(self, datagrams: Batch, count_drop: CountDrop) -> None: ...


class Source(Protocol):
    """A UDP socket or a TCP connection."""

    is_stream: bool

    def fileno(self) -> int: ...

    def close(self) -> None: ...

    def receive(self, inbox: Inbox, /) -> Mapping[Any, Batch]:
        """What is waiting, by its `Route`."""

    @property
    def is_crowded(self) -> bool: ...


class Core(Protocol):
    """A `Tunnel`, or one site of a hub."""

    def send(self, frames: Batch, now: float, outlet: output.Outlet | None) -> None: ...

    def receive(self, datagrams: Batch, route: output.Route, now: float) -> None: ...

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
    shortcut: Shortcut | None = None  # of a core that gets every datagram
    frame_limit: int = 0
    frames_at: float = -math.inf

    def transmit(self, route: output.Route, datagrams: Batch) -> None:
        route.send(datagrams, self.core.count_drop)  # type: ignore[attr-defined]  # it is one of ours

    def deliver(self, frames: Batch) -> None:
        if refused := self.tun.write(frames):
            self.core.count_drop("tun_write", refused)


class Pump:
    """Runs whenever the event loop would sleep, on an epoll of its own that also watches the loop's."""

    def __init__(self, sort: Sort) -> None:
        self._sort = sort
        self._loop = running_loop()
        self._inbox = Inbox()
        self._moderator = Moderator()
        self._sockets: dict[int, Source] = {}
        self._devices: dict[int, Device] = {}
        self._by_core: dict[Core, Device] = {}
        self._deadlines: dict[Device, float] = {}  # of those that have one
        self._due: dict[Device, None] = {}  # to be polled in the next turn
        self._deadline = math.inf
        self._lone_core: Core | None = None
        self._shortcut: tuple[Any, ...] = ()  # that core's, after its device's descriptor
        self._received_at = -math.inf
        self._fault_log = Limiter(FAULT_LOG_SECONDS, burst=1)
        self._epoll = select.epoll()
        self._epoll.register(self._loop, select.EPOLLIN)
        self._loop.wait_with(self._run)

    def close(self) -> None:
        self._loop.wait_with(None)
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
        if device.shortcut:
            self._lone_core, self._shortcut = device.core, (device.tun.fileno(), *device.shortcut)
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
        self._deadline = monotonic()

    def turn(self) -> None:
        """Poll every core now."""
        self.wake()
        self._turn(0.0)

    def _run(self, until: float) -> None:
        loop, now = self._loop, monotonic()
        while True:
            soonest = until if until < self._deadline else self._deadline
            self._turn(-1 if soonest == math.inf else max(soonest - now, 0.0))
            if loop.has_work or (now := monotonic()) >= until:
                return

    def _turn(self, timeout: float) -> None:
        ready = self._epoll.poll(timeout, BATCH_DESCRIPTORS)
        started = monotonic()
        count = self._read(ready, started)
        now = monotonic()
        # or the core would take our pause for the paths' silence
        if now - started > PAUSE_SECONDS or now - self._deadline > PAUSE_SECONDS:
            self._read(self._epoll.poll(0, BATCH_DESCRIPTORS), now)
            now = monotonic()
        if self._deadline <= now:
            self._due |= {device: None for device, deadline in self._deadlines.items() if deadline <= now}
        due, self._due = self._due, {}
        for device in due:
            try:
                self._poll(device)
            except Exception as fault:
                device.on_fault(fault)
        self._deadline = now if self._due else min(self._deadlines.values(), default=math.inf)
        if due:
            self._moderator.rest(started, count, self._deadline)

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

    def _read(self, ready: list[tuple[int, int]], now: float) -> int:
        """One bounded batch from each descriptor, so that none can starve the others or the loop."""
        count, quiet_since = 0, now - IDLE_SECONDS
        is_calm = len(ready) == 1 and self._moderator.rested_at < quiet_since
        for descriptor, _ in ready:
            if descriptor in self._devices:
                device = self._devices[descriptor]
                try:
                    if is_calm and device.frames_at < quiet_since and not self._due:
                        frames = device.tun.read(1)  # it should not wait while we find out that it is alone
                        device.core.send(frames, now, device.transmit)
                    else:
                        rivals = min(len(ready), len(self._devices))
                        frames = device.tun.read(max(BATCH_FRAMES // rivals, LEAST_FRAMES))
                        device.core.send(frames, monotonic(), None)
                    device.frames_at, self._due[device] = now, None
                    count += max(len(frames), size_of(frames) // MAX_DATAGRAM_BYTES)  # a super-packet is many
                except Exception as fault:
                    device.on_fault(fault)
            elif descriptor in self._sockets:
                count += self._receive(descriptor, is_calm and self._received_at < quiet_since)
            else:
                self._loop.has_work = True
        return count

    def _receive(self, descriptor: int, is_lone: bool) -> int:
        source = self._sockets[descriptor]
        if is_lone and self._lone_core and not source.is_stream:
            try:
                if deliver_lone(descriptor, *self._shortcut):
                    self._lone_core.count_drop("tun_write")
            except Exception:
                self._log_fault("could not deliver a lone datagram")
        arrivals = source.receive(self._inbox)
        count, now = sum(map(len, arrivals.values())), monotonic()
        self._received_at = now
        crowded = count >= CROWD_DATAGRAMS and len(self._devices) > 1 and source.is_crowded
        for core, datagrams, route in self._sort(arrivals, crowded, now):
            self._due[self._by_core[core]] = None
            try:
                core.receive(datagrams, route, now)
            except Exception:
                self._log_fault(f"dropped datagrams from {route}")
        return count

    def _log_fault(self, what: str) -> None:
        """A fault of ours must not let a datagram end the tunnel."""
        if self._fault_log.allows(monotonic()):
            log.exception("%s; please report this fault", what)
