"""Parity never costs a flow that cannot slow down more packets than it saves. Other flows keep theirs."""

import pytest

from smated.core.ingress.queue.response import Response
from tests.core.sim import Link, Pair, Stream, Transfer, Video, call
from tests.core.sim.frames import UDP

pytestmark = pytest.mark.slow


def feed(pair, mbit, flows=1):
    return Stream(pair.site, pps=mbit * 1e6 / 8 / 1200, flows=flows, sizes=(1200,))


def in_force(pair):
    return pair.site.traffic_class().protect_in_force


@pytest.mark.parametrize("mbit", [0.4, 1.2])
def test_a_link_that_was_throttled_during_a_call_costs_a_later_video_a_few_packets_once(mbit):
    pair = Pair([Link(4, 10), Link(4, 20)], protect=1)
    voice = call(pair.site)
    pair.links[1].set(mbit=mbit)
    pair.run(1)
    video = Video(pair.site, mbit=1.6)
    pair.run(6)
    assert in_force(pair) == 0
    assert video.stop().lost < 10
    assert voice.stop().faults == {}


def test_parity_returns_when_the_throttle_lifts_and_key_frames_then_keep_it():
    pair = Pair([Link(2, 10), Link(0.5, 20)], protect=1)
    Video(pair.site, mbit=0.8, key=12)
    pair.run(5)
    assert in_force(pair) == 0
    pair.links[1].set(mbit=2)
    pair.run(36)
    assert {pair.run(0.05) or in_force(pair) for _ in range(90)} == {1}


def test_a_feed_gives_up_only_as_much_parity_as_it_must():
    pair = Pair([Link(1) for _ in range(4)], protect=2)
    stream = feed(pair, 2.1)
    pair.run(5)
    assert {pair.run(0.1) or in_force(pair) for _ in range(20)} == {1}
    assert stream.stop().lost < 30


def test_a_crowd_of_small_feeds_stops_losing_packets():
    pair = Pair([Link(2, 10), Link(2, 20)], protect=1)
    feed(pair, 2.6, flows=20)
    pair.run(4)
    drops = pair.site.traffic_class().queue_drops
    pair.run(2)
    assert pair.site.traffic_class().queue_drops == drops


@pytest.mark.parametrize(("flows", "delay"), [(2, 5), (2, 20), (3, 20), (3, 60)])
def test_several_congestion_controlled_udp_flows_keep_their_parity(flows, delay):
    pair = Pair([Link(2, delay), Link(2, delay)], protect=1)
    Transfer(pair.site, flows=flows, protocol=UDP)
    assert {pair.run(0.1) or in_force(pair) for _ in range(60)} == {1}


@pytest.mark.parametrize(("pps_without_parity", "is_unresponsive"), [(100, True), (150, False)])
def test_a_flow_that_speeds_up_once_parity_has_given_way_is_no_feed(pps_without_parity, is_unresponsive):
    response, frames, verdicts = Response(0, 0.0), 0, []
    for drop in range(1, 21):
        parity, pps = (1, 100) if drop <= 10 else (0, pps_without_parity)
        frames += pps // 10
        response.note_backlog(10_000, 0.05)
        response.note_drop(frames, parity, 0.1, drop / 10)
        verdicts.append(response.is_unresponsive(drop / 10))
    assert (verdicts[0], verdicts[9], verdicts[-1]) == (False, True, is_unresponsive)


@pytest.mark.parametrize(
    ("protect", "timing"), [(1, 0), ("auto", 0), *[(2, timing) for timing in (0, 1, 4, 9)]]
)
def test_a_protection_path_takes_the_data_of_a_working_one_that_fails(protect, timing):
    count = 2 + (1 if protect == "auto" else protect)
    roles = {number: {"role": "protection", "upload": 2e6} for number in range(2, count)}
    paths = {number: {"upload": 2e6} for number in range(2)} | roles
    links = [Link(2, 10 + 2 * number) for number in range(count)]
    pair = Pair(links, protect=protect, paths=paths, seed=1 + timing)
    stream = feed(pair, 2.4)
    pair.run(2 + 0.137 * timing)
    assert pair.site.path(2).shards_sent["data"] == 0
    pair.outage(timing % 2, seconds=3, rest=0)
    assert stream.stop().faults == {}


def test_a_backup_that_is_narrower_than_the_failed_path_costs_a_feed_nothing():
    paths = {0: {"upload": 2e6}, 1: {"upload": 2e6}, 2: {"upload": 1e6, "role": "backup"}}
    pair = Pair([Link(2), Link(2), Link(1)], protect=1, paths=paths)
    stream = feed(pair, 1.4)
    pair.run(1)
    pair.outage(0, seconds=3, rest=0)
    assert stream.stop().faults == {}


def test_a_protection_path_takes_a_downloads_data_only_after_a_failure():
    pair = Pair([Link(2), Link(2), Link(2)], protect=1, paths={2: {"role": "protection"}})
    transfer = Transfer(pair.site, flows=2)
    pair.run(3)
    assert pair.site.path(2).shards_sent["data"] == 0
    pair.links[0].set(cut=True)
    assert transfer.mbit(2, warmup=3) > 0.85 * 4


@pytest.mark.parametrize("rates", [(25, 25, 1), (25, 25, 8), (12, 12)], ids=str)
def test_a_first_key_frame_overflows_no_link_that_has_never_been_loaded(rates):
    pair = Pair([Link(mbit, 10 + 2 * number, buffer_ms=50) for number, mbit in enumerate(rates)], protect=1)
    pair.links[0].set(cut=True)
    video = Video(pair.hub, mbit=6)
    pair.run(0.7)
    assert video.stop().faults == {}
