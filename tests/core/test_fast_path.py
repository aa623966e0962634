"""Orders change no outcome: each scenario runs with the fast path and without, and the two must agree.

The engine in Python declines every order, so there the two runs are the same.
"""

import dataclasses
from unittest.mock import Mock

import pytest

from smated.core.engine import CHOICE
from smated.core.settings import TrafficClass
from smated.core.wire.header import HEADER_BYTES, TALLIED_AS, Kind
from tests.core.sim import Link, Pair, Stream, Transfer, Video, call
from tests.core.sim.hub import SharedHub

HAS_FAST_PATH = CHOICE.name == "native"
LOADS = {
    "a call": call,
    "many calls": lambda end: Stream(end, pps=500, flows=10, sizes=(200,)),
    "sparse video": lambda end: Stream(end, pps=200, flows=1, sizes=(1200,)),
    "dense video": lambda end: Stream(end, pps=1200, flows=1, sizes=(1200,)),
    "video in bursts": lambda end: Video(end, mbit=1.5),
    "a mixture": lambda end: Stream(end, pps=200, sizes=(90, 600, 1500, 4000)),
}


def links(**faults):
    return [Link(50, delay, **faults) for delay in (10, 12, 14)]


def both_ways(scenario):
    """What it returns with orders, and without."""
    return scenario(orders=True), scenario(orders=False)


def counts(pair):
    """Of packets, as each end's status has them."""
    classes = [each for end in (pair.site, pair.hub) for each in end.status.classes]
    return [(each.name, each.packets_sent, each.packets_received, each.packets_lost) for each in classes]


def shards(end, field, kind):
    return sum(getattr(path, field)[kind] for path in end.status.paths)


def was_fast(end, stream, share):
    return end.frames_relayed >= share * stream.sent if HAS_FAST_PATH else end.frames_relayed == 0


@pytest.mark.parametrize("protect", [0, 1, 2])
@pytest.mark.parametrize("load", LOADS)
def test_traffic_arrives_as_soon_and_costs_as_much(load, protect):
    def scenario(orders):
        pair = Pair(links(), protect=protect, orders=orders)
        stream = LOADS[load](pair.site)
        pair.run(2.5)
        assert stream.stop().faults == {}
        assert not orders or was_fast(pair.site, stream, 0.4 if "bursts" in load else 0.7)
        for kind in ("data", "parity"):
            assert shards(pair.site, "shards_sent", kind) == shards(pair.hub, "shards_received", kind)
        spent = sum(path.bytes_sent for path in pair.site.status.paths)
        assert spent == pytest.approx(sum(link.up.offered for link in pair.links), abs=200)
        return counts(pair), spent, stream.delay_ms(0.5)

    (fast_counts, fast_bytes, fast_delay), (slow_counts, slow_bytes, slow_delay) = both_ways(scenario)
    assert fast_counts == slow_counts
    assert fast_bytes < 1.06 * slow_bytes and fast_delay < slow_delay + 1


def cut(pair):
    pair.outage(0, seconds=0.6, rest=0.9)


def rekey(pair):
    before = pair.site.status.handshakes["completed"]
    pair.site.configure(rekey_after=0.5)
    pair.run(1.5)
    assert pair.site.status.handshakes["completed"] > before + 1


def reload(pair):
    classes = (TrafficClass("voice", dscp=(46,), protect=2),)
    pair.site.configure(policy=dataclasses.replace(pair.site.settings.policy, classes=classes))
    pair.run(0.7)
    pair.site.configure(paths=pair.site.settings.paths[1:])
    pair.run(0.8)


def tampering(pair):
    pair.links[0].set(corrupt=0.2, replay=0.5, duplicate=0.3, jitter_ms=20, reorders=True)
    pair.run(1.5)
    assert pair.hub.status.drops["replay"] and pair.hub.status.drops["authentication"]


def pause(pair):
    pair.links[0].set(loss=0.3)
    for end in (pair.site, pair.hub) * 2:
        end.freeze(0.15)
        pair.run(0.37)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("event", [cut, rekey, reload, tampering, pause])
def test_what_happens_under_an_order_costs_no_packet_and_reuses_no_nonce(event, seed):
    def scenario(orders):
        nonces = []
        pair = Pair(links(), protect=1, orders=orders, seed=seed)
        for link in pair.links:
            link.up.tap = lambda shard: shard[0] in TALLIED_AS and nonces.append(shard[:HEADER_BYTES])
        streams = [
            call(pair.site, dscp=46),
            Stream(pair.site, pps=400, flows=1, sizes=(1200,)),
            call(pair.hub),
        ]
        pair.run(1 + seed / 7)
        assert not orders or was_fast(pair.site, streams[1], 0.9)
        event(pair)
        for stream in streams:
            stream.stop(0)
        pair.run(1)
        assert [stream.faults for stream in streams] == [{}] * 3 and not pair.hub.strays
        names = [nonce[1:8] for nonce in nonces if nonce[0] != Kind.PROBE]  # session, path and counter
        assert len(set(names)) == len(names) > 1000
        return counts(pair)

    fast, slow = both_ways(scenario)
    assert fast == slow


@pytest.mark.parametrize("load", ["a call", "sparse video"])
def test_a_path_that_has_fallen_silent_is_left_as_soon(load):
    def scenario(orders):
        waits = []
        for seed in range(4):
            pair, sent_at = Pair(links(), protect=1, orders=orders, seed=seed), []
            LOADS[load](pair.site)
            pair.run(1.5 + seed * 0.023)
            busiest = max(pair.links, key=lambda link: link.up.offered)
            busiest.set(cut=True)
            busiest.up.tap = lambda shard, at=sent_at, clock=pair.clock: (
                shard[0] in (Kind.COVERED, Kind.PARITY) and at.append(clock.now)
            )
            began = pair.clock.now
            pair.run(1)
            waits.append(sent_at[-1] - began)
        return sum(waits) / len(waits)

    fast, slow = both_ways(scenario)
    assert fast < slow + 0.02  # one packet of the call


def test_tcp_without_parity_is_resent_from_what_the_fast_path_kept():
    def scenario(orders):
        pair = Pair(links(), protect=0, orders=orders)
        stream = Stream(pair.site, pps=1000, flows=1, sizes=(1200,))
        pair.run(1)
        pair.links[0].set(loss=0.02)
        pair.run(1)
        pair.links[0].set(loss=0)
        pair.run(0.3)
        assert stream.stop().faults == {} and pair.site.path(0).shards_resent
        assert not orders or was_fast(pair.site, stream, 0.6)
        return counts(pair)

    fast, slow = both_ways(scenario)
    assert fast == slow


def test_a_download_fills_the_links_beside_a_call():
    def scenario(orders):
        pair = Pair([Link(5, delay) for delay in (10, 12, 14)], protect=1, orders=orders)
        stream, _ = call(pair.site), Transfer(pair.site)
        pair.run(4)
        assert stream.stop().faults == {}
        return pair.hub.traffic_class().packets_received

    fast, slow = both_ways(scenario)
    assert fast > 0.9 * slow


def test_a_hubs_site_has_the_fast_path_and_still_its_source_check():
    hub = SharedHub()
    honest, liar = hub.add(1), hub.add(2, sources=())
    hub.run(1.5)
    streams = [call(honest.site), call(honest.hub), call(liar.site)]
    hub.run(2)
    assert [stream.stop().received for stream in streams] == [streams[0].sent, streams[1].sent, 0]
    assert was_fast(honest.hub, streams[1], 0.9)
    assert (honest.hub.datagrams_relayed > streams[0].sent) == HAS_FAST_PATH
    assert liar.hub.status.drops["wrong_source"] == streams[2].sent


def test_it_does_not_outrun_a_slow_path():
    pair = Pair([Link(0.2, 10, buffer_ms=2000)], protect=0, paths={0: {"upload": 0.2e6}})
    Stream(pair.site, pps=200, flows=50, sizes=(500,))
    before = pair.links[0].up.offered
    pair.run(4)
    assert (pair.links[0].up.offered - before) * 8 / 4 < 1.2 * 0.2e6


def test_a_packet_that_exceeds_a_small_mtu_is_cut_to_fit():
    pair = Pair([Link(10, 10, mtu=576), Link(10, 15, mtu=576)], protect=1, settle=5)
    Stream(pair.site, pps=20, flows=1, sizes=(580,))
    pair.run(5)
    stream = Stream(pair.site, pps=20, flows=1, sizes=(580,))
    pair.run(2)
    assert stream.stop().faults == {}


@pytest.mark.parametrize("load", ["a call", "sparse video", "dense video"])
def test_steady_traffic_seldom_wakes_the_core_yet_is_reported_as_often(load):
    def scenario(orders):
        pair = Pair(links(), protect=1, orders=orders, settle=3)
        for end in (pair.site, pair.hub):
            LOADS[load](end)
        pair.run(1.5)
        before = shards(pair.site, "shards_sent", "control")
        pair.site.core.poll = poll = Mock(wraps=pair.site.core.poll)
        pair.run(1)
        assert poll.call_count < 15 or not (orders and HAS_FAST_PATH)
        assert not any(path.shards_lost for end in (pair.site, pair.hub) for path in end.status.paths)
        return shards(pair.site, "shards_sent", "control") - before, pair.hub.path(0).round_trip

    (fast_reports, fast_trip), (slow_reports, slow_trip) = both_ways(scenario)
    assert fast_reports == pytest.approx(slow_reports, rel=0.3)
    assert fast_trip == pytest.approx(slow_trip, abs=0.002)


@pytest.mark.parametrize("change", [{"mbit": 1}, {"loss": 0.2}], ids=["throttled", "lossy"])
def test_news_in_a_report_reaches_the_core_as_soon(change):
    def scenario(orders):
        pair = Pair(links(), protect=1, orders=orders, settle=3)
        LOADS["dense video"](pair.site)
        pair.run(1.7)
        pair.links[0].set(**change)
        began, rate = pair.clock.now, pair.site.core._paths.by_id[0].rate  # status would wake the core
        while rate.signals.queue < 0.02 and not rate.signals.loss and pair.clock.now < began + 1:
            pair.run(0.005)
        return pair.clock.now - began

    fast, slow = both_ways(scenario)
    assert fast < slow + 0.025 < 0.5  # one report
