"""Drives two cores as the daemon would."""

import dataclasses
import functools
import heapq
import itertools
import math
import random
from collections import deque
from typing import NamedTuple

from smated.core.output import Singly
from smated.core.settings import PathSettings, Policy, Settings
from smated.core.tunnel import Tunnel
from tests.core.sim.frames import port_of

KEY = bytes(range(32))
_WAKE_SECONDS = 0.0005  # from an arrival to the poll that follows it
_TIMER_SECONDS = 0.001


class Route(NamedTuple):
    name: str
    mapping: int = 0
    overhead: int = 28
    is_stream: bool = False


@functools.cache
def _the(route):
    """One object for equal routes: the fast path knows a route by its identity."""
    return route


class Clock:
    def __init__(self):
        self.now = 1000.0
        self._events = []
        self._order = itertools.count()

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            when, _, action, arguments = heapq.heappop(self._events)
            self.now = max(self.now, when)
            action(*arguments)
        self.now = end


class End:
    def __init__(self, pair, settings, make_core=Tunnel):
        self.pair, self.settings, self._make_core = pair, settings, make_core
        self.listeners = {}  # by destination port
        self.strays = []
        self.notices = []
        self.events = deque(maxlen=1000)
        self.frozen_until = 0.0
        self.frames_relayed = self.datagrams_relayed = 0  # by the fast path
        self._wake_at = math.inf
        self.restart()

    @property
    def now(self):
        return self.pair.clock.now + self.clock_offset

    def restart(self):
        self.clock_offset = self.pair.random.uniform(-900, 1e6)
        self.core = self._make_core(self.settings, self.now, self.pair.random.randbytes)
        self.wake()

    def configure(self, **changes):
        self.settings = dataclasses.replace(self.settings, **changes)
        self.core.reconfigure(self.settings, self.now)
        self.wake()

    def freeze(self, seconds):
        self.frozen_until = self.pair.clock.now + seconds

    def send(self, frame):
        if self.pair.clock.now < self.frozen_until:
            return self.pair.clock.at(self.frozen_until, self.send, frame)
        if (fast := self.fast_path) and not fast.send([frame], self.now):
            self.frames_relayed += 1
            return self._relay(fast)
        self.core.send([frame], self.now)
        return self.wake()

    def receive(self, datagram, route):
        if self.pair.clock.now < self.frozen_until:
            return self.pair.clock.at(self.frozen_until, self.receive, datagram, route)
        if (fast := self.fast_path) and not route.is_stream and not fast.receive([datagram], route, self.now):
            self.datagrams_relayed += 1
            return self._relay(fast)
        self.core.receive([datagram], route, self.now)
        return self.wake()

    @property
    def fast_path(self):
        return getattr(self.core, "fast_path", None) if self.pair.orders else None

    def _relay(self, fast):
        frames, datagrams = fast.take()
        self._wake_for(fast.due)
        self._pass_on(
            [(route, each if batches else Singly(each)) for route, each, batches in datagrams], (), frames
        )

    def inject(self, kind, bodies, number=0):
        """Send any bodies at all under valid keys, as a peer with a fault would."""
        self.core.send([], self.now)  # which takes the counters back from the fast path
        self.core._sender.send(self.core._paths.listed[number], kind, bodies, self.now)
        self.wake()

    def wake(self, after=_WAKE_SECONDS):
        """The core has been told something, so poll it."""
        self._is_told = True
        self._wake_in(after)

    def _wake_in(self, after):
        when = max(self.pair.clock.now, self.frozen_until) + after
        if when < self._wake_at:
            self._wake_at = when
            self.pair.clock.at(when, self._poll, when)

    def _poll(self, when):
        if when != self._wake_at:
            return
        self._wake_at = math.inf
        if self.pair.clock.now < self.frozen_until:
            self._wake_in(_WAKE_SECONDS)
            return
        if (fast := self.fast_path) and fast.due <= self.now < fast.core_due:
            fast.tick(self.now)
            self._relay(fast)
        if fast and self.now < fast.core_due and not self._is_told:
            self._wake_for(fast.due)
            return
        self._is_told = False
        output = self.core.poll(self.now)
        self._wake_for(self.fast_path.due if self.fast_path else output.deadline)
        self._pass_on(output.datagrams, output.events, output.frames)

    def _wake_for(self, deadline):
        wait = deadline - self.now
        self._wake_in(max(wait, _TIMER_SECONDS) + 1e-7 if wait > 0 else _WAKE_SECONDS)

    def _pass_on(self, datagrams, events, frames):
        for route, batch in datagrams:
            self.pair.transmit(self, route, batch)
        for event in events:
            self._handle(event)
        for frame in frames:
            self.listeners.get(port_of(frame), self.strays.append)(frame)

    def _handle(self, event):
        self.events.append(event)
        match type(event).__name__:  # by name, because the released core has classes of its own
            case "Notice":
                self.notices.append(event.text)
            case "PathAdded":
                self.core.attach(
                    event.path_id, _the(Route(event.settings.ends or event.settings.name)), self.now
                )
                self.wake()
            case "PathRemoved":
                self.core.detach(event.path_id, self.now)

    @property
    def status(self):
        return self.core.snapshot(self.now)

    def path(self, number):
        return next(path for path in self.status.paths if path.name == f"wan{number}")

    def traffic_class(self, name="default"):
        return next(each for each in self.status.classes if each.name == name)


class Pair:
    """A site and a hub. Path `wanN` runs over link N, from 0, unless its `ends` names another."""

    def __init__(
        self,
        links,
        *,
        seed=1,
        paths=None,
        clock=None,
        rekey_after=120.0,
        settle=1.5,
        cores=None,
        orders=True,
        **policy,
    ):
        """`cores` gives "site" or "hub" another class than the current `Tunnel`.

        Without `orders`, the fast path is offered nothing.
        """
        self.orders = orders
        cores = {"site": Tunnel, "hub": Tunnel} | (cores or {})
        self.links = links
        self.random = random.Random(seed)
        self.clock = clock or Clock()
        self.ports = itertools.count(20000)
        self._by_name = {f"wan{number}": link for number, link in enumerate(links)}
        settings = [
            PathSettings(f"wan{number}", **(paths or {}).get(number, {})) for number in range(len(links))
        ]
        self.site = End(self, Settings((KEY,), tuple(settings), Policy(**policy), rekey_after), cores["site"])
        self.hub = End(self, Settings((KEY,), rekey_after=rekey_after), cores["hub"])
        self.run(settle)

    def run(self, seconds):
        self.clock.run(seconds)

    def other(self, end):
        return self.hub if end is self.site else self.site

    def outage(self, *numbers, seconds=1.0, rest=1.5, lanes=("up", "down")):
        for cut, wait in ((True, seconds), (False, rest)):
            for number, lane in itertools.product(numbers, lanes):
                getattr(self.links[number], lane).cut = cut
            self.run(wait)

    def transmit(self, sender, route, datagrams):
        link = self._by_name.get(route.name)
        if link is None or (sender is self.hub and route.mapping != link.mapping):
            return
        lane, seen_as = (
            (link.up, Route(route.name, link.mapping))
            if sender is self.site
            else (link.down, Route(route.name))
        )
        for datagram in datagrams:
            for when, arrived in lane.carry(datagram, route.overhead, self.clock.now, self.random):
                self.clock.at(when, self._arrive, lane, self.other(sender), arrived, _the(seen_as))

    @staticmethod
    def _arrive(lane, end, datagram, route):
        if not lane.cut:
            end.receive(datagram, route)
