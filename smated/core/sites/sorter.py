"""Hands each datagram at a hub to its site: a shard by its session number, an initiation by its key.

An initiation can cost a millisecond or two. So only those of connected sites are taken as they come. The
others wait in a line, which the driver serves as it finds time.
"""

import os
from collections import Counter, deque
from collections.abc import Generator, Iterator, Mapping
from typing import Any, TypeVar

from smated.core.drops import Drop
from smated.core.engine import Batch, runs
from smated.core.limiter import Events
from smated.core.output import Route
from smated.core.session import handshake
from smated.core.settings import Network, Settings
from smated.core.sites.callers import FREE_KEYS, Callers
from smated.core.sites.shared import Shared
from smated.core.sites.site import HubSite
from smated.core.snapshot import Strangers
from smated.core.wire.header import PREFIX, TALLIED_AS, VERSION, Kind

CROWDED_SHARE = 32  # datagrams for each site, of a batch of 256 or so
MAX_INITIATION_BYTES = 256  # leaves later releases room to grow, while a MAC stays cheap
MAX_WAITING_ROUTES = 4096
_KEPT_PER_ROUTE = 4  # the latest initiations; a site tries each of its keys in turn
_MACS_PER_TURN = 1000

Way = TypeVar("Way", bound=Route)


class Sorter:
    def __init__(self, entropy: handshake.Entropy = os.urandom) -> None:
        self._entropy = entropy
        self._shared: Shared[HubSite] = Shared()
        self._callers = Callers()
        self._drops = dict.fromkeys((Drop.MALFORMED_DATAGRAM, Drop.UNKNOWN_VERSION, Drop.UNKNOWN_SESSION), 0)
        self._handshakes = {"rejected": 0, "unchecked": 0}
        self.waiting: dict[Any, deque[bytes]] = {}  # by route, the oldest first
        self.events = Events()

    def add(self, settings: Settings, sources: tuple[Network, ...]) -> HubSite:
        site = HubSite(settings, sources, self._shared, self._entropy)
        self._callers.set_keys(site, settings.keys)
        return site

    def reconfigure(
        self, site: HubSite, settings: Settings, sources: tuple[Network, ...], now: float
    ) -> None:
        self._callers.set_keys(site, settings.keys)
        site.reconfigure(settings, sources, now)

    def remove(self, site: HubSite) -> None:
        self._callers.remove(site)
        site.stop()

    @property
    def strangers(self) -> Strangers:
        return Strangers(dict(self._handshakes), {key.value: count for key, count in self._drops.items()})

    def sort(
        self, arrivals: Mapping[Way, Batch], crowded: bool, now: float
    ) -> Iterator[tuple[HubSite, Batch, Way]]:
        """The caller must `receive` each before it asks for the next.

        A socket is `crowded` when it is about to overflow, which would cost every site alike. Dropping is far
        quicker than opening, so the sites that fill it then lose what exceeds a small share.
        """
        taken: Counter[HubSite] = Counter()
        for route, datagrams in arrivals.items():
            for site, run, _ in self._split(datagrams, route, now):
                if crowded and len(run) > (room := CROWDED_SHARE - taken[site]):
                    site.count_drop(Drop.HUB_BUSY, len(run) - room)
                    run = run[:room]
                if crowded:
                    taken[site] += len(run)
                if run:
                    yield site, run, route

    def admit(self, now: float) -> Iterator[tuple[HubSite, Batch, Any]]:
        """As `sort`, for those `waiting`: until one has been answered, or the turn's searches are spent."""
        callers, most = self._callers, self._callers.searched + _MACS_PER_TURN
        while self.waiting and callers.searched < most:
            route = next(iter(self.waiting))
            for datagram in self.waiting.pop(route):
                if (yield from self._identify(datagram, route, callers.recall(datagram, str(route)), now)):
                    return

    def _split(self, datagrams: Batch, route: Way, now: float) -> Iterator[tuple[HubSite, Batch, Way]]:
        for prefix, run in runs(datagrams):
            if len(prefix) == PREFIX.stop and prefix[0] in TALLIED_AS:
                if site := self._shared.holder(prefix[1] << 8 | prefix[2]):
                    yield site, run, route
                else:
                    self._drops[Drop.UNKNOWN_SESSION] += len(run)
            elif prefix and prefix[0] == Kind.INITIATION:
                for datagram in run:
                    yield from self._screen(datagram, route, now)
            else:
                foreign = prefix and prefix[0] >> 4 != VERSION
                self._drops[Drop.UNKNOWN_VERSION if foreign else Drop.MALFORMED_DATAGRAM] += len(run)

    def _screen(self, datagram: bytes, route: Way, now: float) -> Iterator[tuple[HubSite, Batch, Way]]:
        """Takes an initiation now, drops it, or has it wait."""
        if not handshake.is_long_enough(datagram) or len(datagram) > MAX_INITIATION_BYTES:
            self._drops[Drop.MALFORMED_DATAGRAM] += 1
            return
        callers, flow = self._callers, str(route)
        recalled = callers.recall(datagram, flow)
        has_place = route in self.waiting or len(self.waiting) < MAX_WAITING_ROUTES
        if callers.key_count <= FREE_KEYS or (recalled and recalled.is_up):
            yield from self._identify(datagram, route, recalled, now)
        elif has_place and (recalled or callers.may_search(flow, now)):
            self.waiting.setdefault(route, deque(maxlen=_KEPT_PER_ROUTE)).appendleft(datagram)
        else:
            self._handshakes["unchecked"] += 1

    def _identify(
        self, datagram: bytes, route: Way, recalled: HubSite | None, now: float
    ) -> Generator[tuple[HubSite, Batch, Way], None, bool]:
        """Hands an initiation to its site, if it has one. Returns whether the site answered."""
        callers, flow = self._callers, str(route)
        if not (recalled or callers.may_search(flow, now)):
            self._handshakes["unchecked"] += 1
            return False
        if site := recalled or callers.search(datagram):
            answers = site.answers
            if site.may_dial(now):
                yield site, [datagram], route
            else:
                site.count_drop(Drop.HUB_BUSY)
            if site.answers > answers:
                callers.remember(flow, site)
                return True
        else:
            self._handshakes["rejected"] += 1
            text = f"rejected a handshake from {flow}: it was not made with any site's key"
            self.events.notice("rejected", "warning", text, now, burst=1)
        if not recalled:
            callers.charge(flow, now)
        return False
