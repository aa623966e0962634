"""A path changes its route, to a fresh port or between TCP and UDP, and loses nothing."""

import pytest

from smated.core.output import RouteAnswered
from tests.core.sim import Link, Pair, Stream, Transfer
from tests.core.sim.network import Route

FIRST, FRESH = Route("wan0"), Route("fresh")
STREAM = Route("stream", overhead=54, is_stream=True)


class OnePath(Pair):
    """Each route has a link of its own."""

    def __init__(self, first, cores=None, **others):
        self._links = {"wan0": first, **others}
        super().__init__([first], protect=0, cores=cores)
        self.answered, handle = [], self.site._handle
        self.site._handle = lambda event: (
            self.answered.append(event.route) if isinstance(event, RouteAnswered) else handle(event)
        )

    def transmit(self, sender, route, datagrams):
        lane = self._links[route.name].up if sender is self.site else self._links[route.name].down
        for datagram in datagrams:
            for when, arrived in lane.carry(datagram, route.overhead, self.clock.now, self.random):
                self.clock.at(when, self.other(sender).receive, arrived, route)

    def tell(self, call, route, wait):
        getattr(self.site.core, call)(0, route, self.site.now)
        self.site.wake()
        self.run(wait)

    def streams(self):
        return [Stream(end, pps=100, sizes=(200, 1500)) for end in (self.site, self.hub)]


def test_a_trial_counts_towards_its_paths_bytes():
    pair = OnePath(Link(), fresh=Link())
    before = pair.site.path(0).bytes_sent
    pair.tell("try_route", FRESH, 0)
    assert pair.site.path(0).bytes_sent - before == 86 + FRESH.overhead


@pytest.mark.parametrize("hub", ["current", "released"])
def test_a_route_on_trial_is_answered_only_if_it_works_and_moves_nothing(hub, released_core):
    pair = OnePath(Link(), {"hub": released_core} if hub == "released" else None, fresh=Link(cut=True))
    streams = pair.streams()
    pair.tell("try_route", FRESH, 0.3)
    assert pair.answered == []
    pair._links["fresh"].set(cut=False)
    pair.tell("try_route", FRESH, 0.3)
    assert pair.answered == [FRESH]
    assert pair.hub.path(0).endpoint == pair.site.path(0).endpoint == str(FIRST)

    pair.tell("attach", FRESH, 0.5)
    assert pair.hub.path(0).endpoint == pair.site.path(0).endpoint == str(FRESH)
    assert [stream.stop().faults for stream in streams] == [{}, {}]
    assert pair.site.status.drops["wrong_path"] == 0


def test_shards_still_in_a_slow_stream_are_waited_for_and_the_mtu_is_found_anew():
    pair = OnePath(Link(mtu=1400), stream=Link(delay_ms=120))
    pair.tell("attach", STREAM, 3)
    assert [(end.path(0).transport, end.path(0).mtu) for end in (pair.site, pair.hub)] == [("tcp", 1500)] * 2
    streams = pair.streams()
    pair.run(1)
    pair.tell("attach", FIRST, 1)
    assert [stream.stop().faults for stream in streams] == [{}, {}]
    assert pair.site.path(0).transport == pair.hub.path(0).transport == "udp"


def test_a_stream_that_never_delivers_is_not_waited_for_long():
    pair = OnePath(Link(), stream=Link())
    pair.tell("attach", STREAM, 1)
    pair.streams()
    pair._links["stream"].set(cut=True)
    pair.run(0.03)
    pair.tell("attach", FIRST, 1.5)
    streams = pair.streams()
    pair.run(0.3)
    assert [stream.stop().faults for stream in streams] == [{}, {}]


@pytest.mark.parametrize(("seconds", "mbit"), [(0.25, 6), (4, 1)])
def test_a_streams_rate_is_lowered_by_a_lasting_crawl_and_not_by_a_brief_one(seconds, mbit):
    link = Link(6, 20, buffer_ms=2000)
    pair = OnePath(Link(), stream=link)
    pair.tell("attach", STREAM, 0.5)
    Transfer(pair.hub).mbit(1, warmup=4)
    link.set(mbit=1)
    pair.run(seconds)
    link.set(mbit=mbit)
    pair.run(0.1)
    assert pair.hub.path(0).rate / 1e6 == pytest.approx(mbit, rel=0.3)


@pytest.mark.parametrize(("sender", "direction"), [("site", 0), ("hub", 1)])
def test_the_site_reads_a_limit_in_either_direction_only_while_it_holds_traffic_back(sender, direction):
    pair = Pair([Link(2)], protect=0)
    feed = Stream(getattr(pair, sender), pps=400, sizes=(1200,))
    pair.run(4)
    reading = pair.site.core.reading(0, pair.site.now)
    assert reading.limits[direction] == pytest.approx(2e6 / 8, rel=0.25) and not reading.limits[1 - direction]
    assert reading.arrived[direction] > 10 * reading.arrived[1 - direction]
    feed.stop()
    Stream(getattr(pair, sender), pps=50, sizes=(200,))
    pair.run(4)
    assert pair.site.core.reading(0, pair.site.now).limits == (0, 0)
