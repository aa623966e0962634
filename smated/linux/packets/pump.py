"""A packet's way between the kernel and its tunnel. The functions follow in this order:

    a descriptor is ready ─> the fast path carries what it can ─> the core gets the rest
    the alarm rings, or a core was given something ─> a turn: poll the cores, and write what they give back

uvloop calls each of them, and none sleeps. Batches form by themselves when a turn takes long.
"""

import asyncio
import logging
import math
import select
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Protocol

from smated.core import output
from smated.core.engine import Batch
from smated.core.engine.fast_path import FastPath
from smated.core.limiter import Limiter
from smated.linux.packets.agenda import Agenda
from smated.linux.packets.engine import Inbox, Relay, relay_datagrams
from smated.linux.packets.tun import BATCH_BYTES, Tun
from smated.linux.packets.udp import CountDrop, UdpSocket

log = logging.getLogger(__name__)

PAUSE_SECONDS = 0.05  # no turn is this late unless the process was held up
FAULT_LOG_SECONDS = 60.0
BATCH_DATAGRAMS = 256  # reading stops here, a millisecond or two of work, to give other descriptors a turn
BATCH_FRAMES = 256  # of all devices together, so that many cannot crowd out the socket that they share
LEAST_FRAMES = 32  # of each
CROWD_DATAGRAMS = 64  # fewer in one read show that the socket is not about to overflow
TURN_SECONDS = 0.001  # after which the packets that have come meanwhile go first


class Route(output.Route, Protocol):
    relay: Relay | None  # of the tunnel that it last brought datagrams for

    def send(self, datagrams: Batch, count_drop: CountDrop) -> None: ...


class Stream(Protocol):
    """A TCP connection."""

    def fileno(self) -> int: ...

    def close(self) -> None: ...

    def receive(self) -> Mapping[Any, Batch]:
        """What is waiting, by its `Route`."""


Source = UdpSocket | Stream


class Core(Protocol):
    """A `Tunnel`, or one site of a hub."""

    def send(self, frames: Batch, now: float) -> None: ...

    def receive(self, datagrams: Batch, route: output.Route, now: float) -> None: ...

    def poll(self, now: float) -> output.Output: ...

    def count_drop(self, reason: str, count: int = 1) -> None: ...

    @property
    def fast_path(self) -> FastPath | None: ...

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
    on_fault: Callable[[BaseException], None]
    frame_limit: int = 0
    fast_path: FastPath | None = None
    relay: Relay = field(init=False)

    def __post_init__(self) -> None:
        self.relay = Relay(self.tun.fileno(), self.core.count_drop)


class Pump:
    """It catches BaseException, because a panic of the compiled engine is one."""

    def __init__(self, sort: Sort) -> None:
        self._sort = sort
        self._loop = asyncio.get_running_loop()
        self._inbox = Inbox()
        self._agenda = Agenda(self._ring)
        self._sockets: dict[UdpSocket, select.epoll] = {}  # each with what the loop watches for it
        self._streams: set[Stream] = set()
        self._devices: dict[Core, Device] = {}
        self._by_relay: dict[Relay, Device] = {}
        self._due: dict[Device, None] = {}  # to be polled in the next turn
        self._next_turn: asyncio.Handle | None = None
        self._interrupted_at = math.inf  # when the last turn ended, if it left cores unpolled
        self._most_frames, self._crowd = BATCH_FRAMES, CROWD_DATAGRAMS
        self._fault_log = Limiter(FAULT_LOG_SECONDS, burst=1)

    def close(self) -> None:
        for core in list(self._devices):
            self.detach(core)
        sources: list[Source] = [*self._sockets, *self._streams]
        for source in sources:
            self.remove(source)
        if self._next_turn:
            self._next_turn.cancel()
        self._agenda.close()

    def add(self, source: Source) -> None:
        """Read from this socket, and close it in the end."""
        if isinstance(source, UdpSocket):
            # libuv stops watching a socket for good once it has an error, which any ICMP packet can cause.
            # An epoll around it is merely readable then.
            watched = self._sockets[source] = select.epoll()
            watched.register(source, select.EPOLLIN)
            self._loop.add_reader(watched.fileno(), self._read_socket, source, source.fileno())
        else:
            self._streams.add(source)
            self._loop.add_reader(source.fileno(), self._read_stream, source)

    def remove(self, source: Source) -> None:
        if isinstance(source, UdpSocket):
            with self._sockets.pop(source) as watched:
                self._loop.remove_reader(watched.fileno())
            for relay in self._by_relay:
                relay.forget_routes()
        else:
            self._streams.remove(source)
            self._loop.remove_reader(source.fileno())
        source.close()

    def attach(self, device: Device) -> None:
        self._devices[device.core] = self._by_relay[device.relay] = device
        self._loop.add_reader(device.tun.fileno(), self._read_device, device)
        self._share_batches()

    def detach(self, core: Core) -> None:
        device = self._devices.pop(core)
        relay = device.relay
        self._loop.remove_reader(device.tun.fileno())
        self._due.pop(device, None)
        del self._by_relay[relay]
        relay.fast_path, relay.wake_at = None, math.inf
        relay.forget_routes()
        self._share_batches()

    def _share_batches(self) -> None:
        """Among several tunnels, a crowd of datagrams goes to the cores, so that each gets its share."""
        self._most_frames = max(BATCH_FRAMES // max(len(self._devices), 1), LEAST_FRAMES)
        self._crowd = CROWD_DATAGRAMS if len(self._devices) > 1 else 1 << 30

    def wake(self) -> None:
        """Poll every core soon, because one was told something."""
        for device in self._devices.values():
            self._poll_soon(device)

    def turn(self) -> None:
        """Poll every core now."""
        self._due = dict.fromkeys(self._devices.values())
        self._poll_due(math.inf)

    def hand_over(self, runs: Iterable[tuple[Core, Batch, Route]], now: float) -> None:
        """Give the cores datagrams that were put off when they were read."""
        try:
            self._hand_over(runs, now)
        except BaseException:
            self._log_fault("dropped datagrams")

    def _read_device(self, device: Device) -> None:
        try:
            try:
                frames = device.relay.read(self._most_frames, BATCH_BYTES)
            except OSError as error:
                return device.tun.explain(error)
            if frames:
                device.core.send(frames, monotonic())
                self._poll_soon(device)
            elif frames is not None:
                self._hasten(device)
        except BaseException as fault:
            self._fail(device, fault)

    def _read_socket(self, source: UdpSocket, descriptor: int) -> None:
        try:
            relayed = relay_datagrams(self._inbox, descriptor, source.routes, BATCH_DATAGRAMS, self._crowd)
            if relayed:
                left, relays = relayed
                if left:
                    crowded = sum(map(len, left.values())) >= self._crowd and source.is_crowded
                    self._receive(source.by_route(left), crowded)
                for relay in relays:
                    self._hasten(self._by_relay[relay])
        except BaseException:
            self._log_fault("dropped datagrams")
            self.wake()  # since a fast path may have been about to call its core

    def _read_stream(self, stream: Stream) -> None:
        try:
            self._receive(stream.receive(), False)  # TCP holds the sender back, so nothing overflows
        except BaseException:
            self._log_fault("dropped datagrams")

    def _receive(self, arrivals: Mapping[Any, Batch], crowded: bool) -> None:
        now = monotonic()
        self._hand_over(self._sort(arrivals, crowded, now), now)

    def _hand_over(self, runs: Iterable[tuple[Core, Batch, Route]], now: float) -> None:
        for core, datagrams, route in runs:
            device = self._devices[core]
            route.relay = device.relay
            self._poll_soon(device)
            try:
                core.receive(datagrams, route, now)
            except BaseException:
                self._log_fault(f"dropped datagrams from {route}")

    def _hasten(self, device: Device) -> None:
        """Its fast path has to be woken sooner than was set."""
        if not device.fast_path:  # a read has found nothing
            return
        if device.fast_path.core_due <= monotonic():
            self._poll_soon(device)
        else:
            self._agenda.enter(device.relay, device.fast_path.due)
            self._agenda.set_alarm()

    def _ring(self) -> None:
        now = monotonic()
        while relay := self._agenda.first(now):
            relay.wake_at = math.inf
            self._tick(self._by_relay[relay], now)
        if not self._next_turn:
            self._agenda.set_alarm()

    def _tick(self, device: Device, now: float) -> None:
        if not device.fast_path or device.fast_path.core_due <= now:
            self._poll_soon(device)
            return
        try:
            device.relay.tick()
            self._agenda.enter(device.relay, device.fast_path.due)
        except BaseException as fault:
            self._fail(device, fault)

    def _poll_soon(self, device: Device) -> None:
        """Once the loop has read every descriptor that is ready."""
        self._due[device] = None
        if not self._next_turn:
            self._next_turn = self._loop.call_soon(self._turn)

    def _turn(self) -> None:
        """An unfinished turn goes on for as long as the reading took, so that neither starves the other."""
        now = monotonic()
        # After a pause, read first, or the cores would take it for the paths' silence.
        if now - self._agenda.alarm_at > PAUSE_SECONDS:
            for source in list(self._sockets):
                self._read_socket(source, source.fileno())
        self._next_turn = None
        self._poll_due(now + max(TURN_SECONDS, now - self._interrupted_at))
        self._interrupted_at = monotonic() if self._due else math.inf
        if self._due and not self._next_turn:
            self._next_turn = self._loop.call_soon(self._turn)

    def _poll_due(self, until: float) -> None:
        for device in list(self._due):
            if self._due.pop(device, True):  # an earlier core's event has had it polled or detached
                continue
            try:
                self._poll(device)
            except BaseException as fault:
                self._fail(device, fault)
            if monotonic() > until:
                break
        self._agenda.set_alarm()

    def _poll(self, device: Device) -> None:
        core, relay = device.core, device.relay
        result = core.poll(monotonic())
        for route, datagrams in result.datagrams:
            route.send(datagrams, core.count_drop)  # type: ignore[attr-defined]  # it is one of ours
        if result.frames and (refused := device.tun.write(result.frames)):
            core.count_drop("tun_write", refused)
        fast_path = device.fast_path = relay.fast_path = core.fast_path
        self._agenda.enter(device.relay, fast_path.due if fast_path else result.deadline)
        for event in result.events:
            device.on_event(event)
        if core.frame_limit not in (device.frame_limit, 0):
            device.frame_limit = core.frame_limit
            device.on_frame_limit(device.frame_limit)

    def _fail(self, device: Device, fault: BaseException) -> None:
        device.fast_path = device.relay.fast_path = None
        device.on_fault(fault)

    def _log_fault(self, what: str) -> None:
        """A fault of ours must not let a datagram end the tunnel."""
        if self._fault_log.allows(monotonic()):
            log.exception("%s; please report this fault", what)
