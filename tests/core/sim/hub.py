"""Several pairs whose hub ends are the sites of one `Sorter`."""

import random
from ipaddress import ip_network

from smated.core.settings import Settings
from smated.core.sites.sorter import Sorter
from smated.core.tunnel import Tunnel
from tests.core.sim.link import Link
from tests.core.sim.network import Clock, Pair

INNER = (ip_network("10.99.0.0/30"),)


def key_of(number):
    return number.to_bytes(32)


class SharedHub:
    """The sites that are `absent` have the keys from 1000 on."""

    def __init__(self, absent=0):
        self.clock = Clock()
        self.run = self.clock.run
        self.sorter = Sorter(random.Random(1).randbytes)
        self.absent = [self.sorter.add(Settings((key_of(1000 + n),)), INNER) for n in range(absent)]

    def add(self, number, *, sources=INNER, site_core=Tunnel, **options):
        site = self.sorter.add(Settings((key_of(number),)), sources)
        cores = {"site": site_core, "hub": lambda *_: _HubEnd(self, site, sources)}
        links = [Link(delay_ms=5), Link(delay_ms=10)]
        pair = Pair(links, seed=number, clock=self.clock, settle=0, cores=cores, **options)
        pair.hub.clock_offset = 0
        for end in (pair.site, pair.hub):
            end.configure(keys=(key_of(number),))
        return pair

    def deliver(self, datagrams, route):
        self.hand_over(self.sorter.sort({route: datagrams}, False, self.clock.now))
        while self.sorter.waiting:
            self.hand_over(self.sorter.admit(self.clock.now))

    def hand_over(self, runs):
        for site, run, route in runs:
            site.receive(run, route, self.clock.now)


class _HubEnd:
    """Stands in for a `Tunnel`. What it receives goes to whichever site the sorter picks."""

    def __init__(self, hub, site, sources):
        self._hub, self.site, self._sources = hub, site, sources
        self.send, self.snapshot = site.send, site.snapshot
        self.polls = 0

    @property
    def fast_path(self):
        return self.site.fast_path

    def reconfigure(self, settings, now):
        self._hub.sorter.reconfigure(self.site, settings, self._sources, now)

    def receive(self, datagrams, route, _now):
        self._hub.deliver(datagrams, route)

    def poll(self, now):
        self.polls += 1
        return self.site.poll(now)
