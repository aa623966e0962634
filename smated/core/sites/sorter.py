"""Hands each datagram at a hub to its site: a shard by its session number, an initiation by its key."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TypeVar

from smated.core.drops import Drop
from smated.core.engine import Batch, runs
from smated.core.limiter import Events
from smated.core.output import Route
from smated.core.session import handshake
from smated.core.settings import Network, Settings
from smated.core.sites.callers import Callers
from smated.core.sites.shared import Shared
from smated.core.sites.site import HubSite
from smated.core.snapshot import Strangers
from smated.core.wire.header import PREFIX, TALLIED_AS, VERSION, Kind

CROWDED_SHARE = 32  # datagrams for each site, of a batch of 256 or so
MAX_INITIATION_BYTES = 256  # leaves later releases room to grow, while a MAC stays cheap

Way = TypeVar("Way", bound=Route)


class Sorter:
    def __init__(self, entropy: handshake.Entropy = os.urandom) -> None:
        self._entropy = entropy
        self._shared: Shared[HubSite] = Shared()
        self._callers = Callers()
        self._drops = dict.fromkeys((Drop.MALFORMED_DATAGRAM, Drop.UNKNOWN_VERSION, Drop.UNKNOWN_SESSION), 0)
        self._handshakes = {"rejected": 0, "unchecked": 0}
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
            for site, run in self._split(datagrams, route, now):
                if crowded and len(run) > (room := CROWDED_SHARE - taken[site]):
                    site.count_drop(Drop.HUB_BUSY, len(run) - room)
                    run = run[:room]
                if crowded:
                    taken[site] += len(run)
                if run:
                    yield site, run, route

    def _split(self, datagrams: Batch, route: Route, now: float) -> Iterator[tuple[HubSite, Batch]]:
        for prefix, run in runs(datagrams):
            if len(prefix) == PREFIX.stop and prefix[0] in TALLIED_AS:
                if site := self._shared.holder(prefix[1] << 8 | prefix[2]):
                    yield site, run
                else:
                    self._drops[Drop.UNKNOWN_SESSION] += len(run)
            elif prefix and prefix[0] == Kind.INITIATION:
                for datagram in run:
                    yield from self._identify(datagram, str(route), now)
            else:
                foreign = prefix and prefix[0] >> 4 != VERSION
                self._drops[Drop.UNKNOWN_VERSION if foreign else Drop.MALFORMED_DATAGRAM] += len(run)

    def _identify(self, datagram: bytes, flow: str, now: float) -> Iterator[tuple[HubSite, Batch]]:
        callers = self._callers
        if not handshake.is_long_enough(datagram) or len(datagram) > MAX_INITIATION_BYTES:
            self._drops[Drop.MALFORMED_DATAGRAM] += 1
            return
        recalled = callers.recall(datagram, flow)
        if not (recalled or callers.may_search(flow, now)):
            self._handshakes["unchecked"] += 1
            return
        if site := recalled or callers.search(datagram):
            answers = site.answers
            if site.may_dial(now):
                yield site, [datagram]
            else:
                site.count_drop(Drop.HUB_BUSY)
            if site.answers > answers:
                callers.remember(flow, site)
                return
        else:
            self._handshakes["rejected"] += 1
            text = f"rejected a handshake from {flow}: it was not made with any site's key"
            self.events.notice("rejected", "warning", text, now, burst=1)
        if not recalled:
            callers.charge(flow, now)
