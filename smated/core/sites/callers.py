"""Finds the site that made an initiation, which names no key, and bounds what junk can cost.

Trying a key takes one MAC. The sites that last called from the same port or address are tried first, for
free. A search through all keys is charged to its source, unless it ends in a fresh handshake.
"""

import math
from collections import deque
from collections.abc import Iterable

from smated.core.session.handshake import Envelope
from smated.core.sites.site import HubSite

MACS_PER_SECOND = 32_000  # a few percent of a core
FREE_KEYS = 8  # so few cost no more than the rest of a datagram's way
_BURST_SECONDS = 0.25
# One port may use a sixteenth of the whole and one address a quarter, so that neither locks the others out.
_FLOW_WEIGHT, _HOST_WEIGHT = 16, 4
_ACCOUNTS = 4096  # sources share these by a hash, since strangers can make any number
_SOURCES_PER_SITE = 64  # a port and an address for every path, twice over


class Callers:
    def __init__(self) -> None:
        self._envelopes: dict[HubSite, list[Envelope]] = {}
        self.key_count = 0
        self.searched = 0  # keys, in all searches so far
        self._by_source: dict[str, list[HubSite]] = {}  # the latest first
        self._sources: dict[HubSite, deque[str]] = {}  # the oldest first
        self._paid_until: dict[tuple[int, int], float] = {}

    def set_keys(self, site: HubSite, keys: tuple[bytes, ...]) -> None:
        self.key_count += len(keys) - len(self._envelopes.get(site, ()))
        self._envelopes[site] = [Envelope(key) for key in keys]

    def remove(self, site: HubSite) -> None:
        self.key_count -= len(self._envelopes.pop(site))
        for source in self._sources.pop(site, ()):
            self._forget(source, site)

    def recall(self, datagram: bytes, flow: str) -> HubSite | None:
        known = self._by_source
        return self._first(datagram, (*known.get(flow, ()), *known.get(_host_of(flow), ())))

    def may_search(self, flow: str, now: float) -> bool:
        return self.key_count <= FREE_KEYS or all(
            self._paid_until.get(account, -math.inf) <= now + _BURST_SECONDS for account in _accounts(flow)
        )

    def search(self, datagram: bytes) -> HubSite | None:
        self.searched += self.key_count
        return self._first(datagram, self._envelopes)

    def charge(self, flow: str, now: float) -> None:
        for account in _accounts(flow):
            seconds = account[0] * self.key_count / MACS_PER_SECOND
            self._paid_until[account] = max(self._paid_until.get(account, now), now) + seconds

    def remember(self, flow: str, site: HubSite) -> None:
        sources = self._sources.setdefault(site, deque())
        for source in (flow, _host_of(flow)):
            if source in sources:
                sources.remove(source)
            sources.append(source)
            others = [each for each in self._by_source.get(source, ()) if each is not site]
            self._by_source[source] = [site, *others][:FREE_KEYS]
        while len(sources) > _SOURCES_PER_SITE:
            self._forget(sources.popleft(), site)

    def _first(self, datagram: bytes, sites: Iterable[HubSite]) -> HubSite | None:
        for site in sites:
            for envelope in self._envelopes[site]:
                if envelope.unwrap(datagram):
                    return site
        return None

    def _forget(self, source: str, site: HubSite) -> None:
        if others := [each for each in self._by_source.pop(source, ()) if each is not site]:
            self._by_source[source] = others


def _host_of(flow: str) -> str:
    return flow.rpartition(":")[0]


def _accounts(flow: str) -> tuple[tuple[int, int], ...]:
    """Each is a weight and a number."""
    return (1, 0), (_HOST_WEIGHT, hash(_host_of(flow)) % _ACCOUNTS), (_FLOW_WEIGHT, hash(flow) % _ACCOUNTS)
