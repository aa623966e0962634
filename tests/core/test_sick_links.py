"""A bad link costs no more than a dead one, and status counts only protection that would hold."""

import pytest

from smated.core.engine import CHOICE
from smated.core.output import PathCollapsed
from tests.core.sim import Link, Pair, Stream, Transfer, Video, call
from tests.core.sim.frames import UDP
from tests.core.sim.sickness import complaints

pytestmark = pytest.mark.slow


def in_force(pair):
    return pair.site.traffic_class().protect_in_force


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_a_lasting_fault_against_the_same_link_unplugged(seed):
    assert complaints(seed) == []


KNOWN_FAULT = pytest.mark.xfail(
    CHOICE.name == "python", reason="on the engine in Python this feed still loses packets", strict=True
)


@pytest.mark.parametrize(
    "seed", [pytest.param(28, marks=KNOWN_FAULT), 29, 36, pytest.param(39, marks=KNOWN_FAULT), 49]
)
def test_a_slow_or_stalling_link_delays_a_feed_little_more_than_a_dead_one(seed):
    assert complaints(seed, seconds=12) == []


def test_a_throttled_link_is_named_and_left_out_until_its_cap_lifts():
    pair = Pair([Link(2, 10), Link(2, 20, buffer_ms=500)], protect=1)
    transfer = Transfer(pair.site)
    pair.run(3)
    pair.links[1].set(mbit=0.1)
    assert transfer.mbit(3, warmup=6) > 0.85 * 2
    assert in_force(pair) == 0
    assert pair.site.path(1).reason == "collapsed to 100 kbit/s; not counted for protection"
    pair.links[1].set(mbit=2)
    pair.run(10)
    assert (in_force(pair), pair.site.path(1).verdict) == (1, "sound")


def test_a_link_that_is_weak_from_the_start_holds_nothing_up():
    pair = Pair([Link(10, 10), Link(0.2, 50, buffer_ms=3000)], protect=1, settle=2)
    video = Video(pair.site, mbit=2)
    pair.run(3)
    assert video.stop().faults == {}
    assert video.delay_ms(1) < 100
    assert (in_force(pair), pair.site.path(1).verdict) == (0, "narrow")


def test_a_failed_link_still_guards_a_call_that_fits_it():
    pair = Pair([Link(10, 10), Link(0.2, 50)], protect=1, settle=2)
    voice = Stream(pair.site, pps=25, flows=1, sizes=(120,))
    pair.outage(0)
    assert voice.stop().faults == {}


@pytest.mark.parametrize(("fault", "verdict"), [({"loss": 0.3}, "lossy"), ({"delay_ms": 2000}, "late")])
def test_protection_forms_over_the_good_links(fault, verdict):
    pair = Pair([Link(5, 10), Link(5, 12), Link(5, 11)], protect=1)
    stream = Stream(pair.site, pps=400, flows=10, sizes=(200,))
    vars(pair.links[2].up).update(fault)
    pair.run(5)
    assert (in_force(pair), pair.site.path(2).verdict) == (1, verdict)
    pair.outage(0, seconds=0.5)
    pair.outage(1, seconds=0.5, rest=0)
    assert stream.stop().faults == {}
    assert stream.delay_ms(0.999) < 60


@pytest.mark.parametrize("delay", [600, 2000])
def test_a_link_that_returns_slow_is_not_believed_quick(delay):
    pair = Pair([Link(3, 10), Link(3, 15)], protect=1)
    feed = Stream(pair.site, pps=100, flows=1, sizes=(1200,))
    pair.run(1)
    pair.links[0].up.delay_ms = delay
    pair.run(6)
    pair.outage(0, seconds=1, rest=0)
    assert feed.stop(2.5).faults == {}
    assert feed.delay_ms(1) < 150


def test_a_burst_that_drains_keeps_its_parity():
    pair = Pair([Link(5, 10), Link(5, 15), Link(cut=True)], protect=1)
    video = Video(pair.site, mbit=0.6, key=20)
    assert {pair.run(0.05) or in_force(pair) for _ in range(90)} == {1}
    assert video.stop().faults == {}


def test_a_flaky_link_does_not_lengthen_a_downloads_queue():
    pair = Pair([Link(3, 10), Link(3, 20, loss=0.5)], protect=0)
    Transfer(pair.site)
    pair.run(5)
    waits = sorted(pair.run(0.1) or pair.site.traffic_class().queue_bytes * 8 / 3e6 for _ in range(40))
    assert waits[20] < 0.04


def test_a_congestion_controlled_udp_flow_keeps_its_parity_on_healthy_links():
    pair = Pair([Link(1.5, 60) for _ in range(3)], protect=1)
    Transfer(pair.site, protocol=UDP)
    assert {pair.run(0.1) or in_force(pair) for _ in range(120)} == {1}


@pytest.mark.parametrize("sender", ["site", "hub"])
def test_the_site_is_told_to_try_a_fresh_port_whichever_direction_collapses(sender):
    pair = Pair([Link(1.5, 15), Link(2.5, 20)], protect="auto")
    Transfer(getattr(pair, sender)), call(pair.site)
    pair.run(3)
    assert PathCollapsed(1) not in pair.site.events
    pair.links[1].set(police_mbit=0.25, police_kb=10)
    pair.run(8)
    assert {event for event in pair.site.events if isinstance(event, PathCollapsed)} == {PathCollapsed(1)}


def test_a_wide_backup_makes_no_working_path_narrow():
    backup = {"role": "backup", "metered": True, "upload": 100e6}
    pair = Pair([Link(), Link()], protect=0, paths={0: {"upload": 4e6}, 1: backup}, settle=6)
    call(pair.site)
    pair.run(2)
    assert (pair.site.path(0).verdict, pair.site.path(1).shards_sent["data"]) == ("sound", 0)


def test_a_metered_path_that_protection_needs_is_tested_until_it_recovers():
    pair = Pair([Link(5, 10), Link(5, 20, buffer_ms=500)], protect=1, paths={1: {"metered": True}})
    Stream(pair.site, pps=100, flows=1, sizes=(1250,))
    pair.run(2)
    pair.links[1].set(mbit=0.1)
    pair.run(5)
    assert in_force(pair) == 0
    pair.links[1].set(mbit=5)
    pair.run(12)
    assert in_force(pair) == 1
