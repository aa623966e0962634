"""The core passes a lone packet on before it is polled, and keeps every promise."""

import pytest

from smated.core.settings import TrafficClass
from smated.core.tunnel import Tunnel
from tests.core.sim import Link, Pair, Stream, Transfer, call


class Hurried(Tunnel):
    """Is its own outlet, tries the shortcut on every datagram, and puts the results in its next output."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.early_datagrams, self.early_frames = [], []
        self.transmitted = self.delivered = 0

    def transmit(self, route, datagrams):
        self.early_datagrams.append((route, datagrams))
        self.transmitted += len(datagrams)

    def send(self, frames, now):
        super().send(frames, now, self.transmit)

    def receive(self, datagrams, route, now):
        frames = list(self.shortcut.resequencer.take_due(self.shortcut.openers, datagrams[0]))
        self.early_frames += frames
        self.delivered += len(frames)
        super().receive(datagrams, route, now)

    def poll(self, now):
        output = super().poll(now)
        output.datagrams, self.early_datagrams = self.early_datagrams + output.datagrams, []
        output.frames, self.early_frames = [*self.early_frames, *output.frames], []
        return output


def hurried(links, **policy):
    return Pair(links, cores={"site": Hurried, "hub": Hurried}, **policy)


@pytest.mark.parametrize("protect", [0, 1, 2])
def test_a_call_waits_for_no_poll_and_is_counted_in_full(protect):
    pair = hurried([Link(10, delay) for delay in (10, 15, 20)], protect=protect)
    stream = call(pair.site)
    pair.run(3)
    assert stream.stop().faults == {}
    assert pair.site.core.transmitted > 0.9 * stream.sent
    assert pair.hub.core.delivered + 1 == pair.hub.traffic_class().packets_received == stream.sent
    assert pair.site.traffic_class().packets_sent == stream.sent
    for kind, count in (("data", stream.sent), ("parity", protect * stream.sent)):
        assert sum(path.shards_sent[kind] for path in pair.site.status.paths) == count
        assert sum(path.shards_received[kind] for path in pair.hub.status.paths) == count


def test_cuts_replays_rekeys_reloads_and_bulk_traffic_cost_it_nothing():
    pair = hurried([Link(5, delay, replay=0.05) for delay in (10, 15, 20)], protect=1, rekey_after=2)
    streams = [call(pair.site), Stream(pair.hub, pps=100, dscp=46)]
    pair.outage(0, seconds=0.7)
    policy = pair.site.settings.policy
    pair.site.configure(policy=type(policy)(1, classes=(TrafficClass("voice", dscp=(46,)),)))
    pair.outage(1, seconds=0.7)
    Transfer(pair.site)
    pair.run(1)
    assert [stream.stop().faults for stream in streams] == [{}, {}]
    assert pair.site.core.transmitted and pair.hub.core.transmitted


@pytest.mark.parametrize("protect", [0, 1])
def test_the_shortcut_passes_nothing_forged_replayed_or_out_of_turn(protect):
    faults = {"corrupt": 0.2, "replay": 0.5, "duplicate": 0.3, "jitter_ms": 40, "reorders": True}
    pair = hurried([Link(10, 10), Link(10, 15)], protect=protect)
    stream = call(pair.site)
    pair.run(0.5)
    pair.links[0].set(**faults)
    pair.run(5)
    assert set(stream.stop(2).faults) <= (set() if protect else {"lost"})
    assert not pair.hub.strays
    assert pair.hub.core.delivered > 25 and pair.hub.status.drops["replay"]


def test_it_does_not_outrun_a_slow_path():
    pair = hurried([Link(0.2, 10, buffer_ms=2000)], protect=0, paths={0: {"upload": 0.2e6}})
    Stream(pair.site, pps=200, flows=50, sizes=(500,))
    before = pair.links[0].up.offered
    pair.run(4)
    assert (pair.links[0].up.offered - before) * 8 / 4 < 1.2 * 0.2e6


def test_a_lone_packet_that_exceeds_a_small_mtu_is_cut_to_fit():
    pair = hurried([Link(10, 10, mtu=576), Link(10, 15, mtu=576)], protect=1, settle=5)
    Stream(pair.site, pps=20, flows=1, sizes=(580,))
    pair.run(5)
    stream = Stream(pair.site, pps=20, flows=1, sizes=(580,))
    pair.run(2)
    assert stream.stop().faults == {}
