"""Control traffic and wake-ups follow the load, and failures are still seen in time."""

import itertools

import pytest

from smated.core.tunnel import Tunnel
from smated.core.wire.control import Control
from smated.core.wire.description import Description
from smated.core.wire.header import Kind
from tests.core.sim import Link, Pair, Stream, call
from tests.core.sim.frames import TCP, frame

DELAYS_MS = (10, 20, 30)


class Counted(Tunnel):
    """Counts its turns."""

    turns = 0

    def poll(self, now):
        self.turns += 1
        return super().poll(now)


def three_links(**options):
    options = {"cores": {"site": Counted, "hub": Counted}, "settle": 12, **options}
    return Pair([Link(20, delay, jitter_ms=2) for delay in DELAYS_MS], **options)


def trickle(end):
    return Stream(end, pps=1, flows=1, sizes=(88,))


def per_second(pair, read, seconds):
    before = read()
    pair.run(seconds)
    return (read() - before) / seconds


def megabytes_a_day_on_each_link(pair, seconds):
    return per_second(pair, lambda: sum(link.offered for link in pair.links), seconds) / 3 * 86400 / 1e6


def paths(pair):
    return [path for end in (pair.site, pair.hub) for path in end.status.paths]


def control_shards(pair):
    return sum(path.shards_sent["control"] for path in paths(pair))


def seconds_until(pair, reached, most=5.0):
    start = pair.clock.now
    while not reached():
        assert pair.clock.now - start < most
        pair.run(0.005)
    return pair.clock.now - start


def test_an_idle_tunnel_costs_little_and_seldom_wakes():
    pair = three_links()
    assert megabytes_a_day_on_each_link(pair, 300) < 8
    assert per_second(pair, lambda: pair.site.core.turns + pair.hub.core.turns, 60) < 4
    assert [(path.state, path.failures) for path in paths(pair)] == [("up", 0)] * 6


def test_a_hub_without_a_site_never_wakes():
    pair = Pair([Link(cut=True)], cores={"hub": Counted}, settle=10)
    assert per_second(pair, lambda: pair.hub.core.turns, 60) == 0


@pytest.mark.parametrize("protect", [0, 1])
@pytest.mark.parametrize("sender", ["site", "hub"])
def test_a_trickle_costs_little_more_than_its_packets(sender, protect):
    pair = three_links(protect=protect)
    stream = trickle(getattr(pair, sender))
    assert megabytes_a_day_on_each_link(pair, 60) < 27
    assert per_second(pair, lambda: pair.site.core.turns + pair.hub.core.turns, 20) < 16
    assert stream.stop().faults == {}


def test_a_tunnel_falls_quiet_again_after_a_load():
    pair = three_links()
    stream = Stream(pair.hub, pps=300)
    pair.run(1)
    stream.stop(drain=1)
    assert megabytes_a_day_on_each_link(pair, 30) < 8


def test_a_call_needs_few_reports_and_most_leave_with_its_data():
    pair = three_links()
    call(pair.site)
    pair.run(0.007)
    call(pair.hub)
    pair.run(1)
    assert per_second(pair, lambda: control_shards(pair), 4) < 80  # beside 200 of data and parity
    assert per_second(pair, lambda: pair.site.core.turns + pair.hub.core.turns, 2) < 350


def test_an_end_that_only_listens_to_a_call_leaves_the_asking_to_the_other():
    pair = three_links(settle=3)
    call(pair.hub)
    pair.run(1)
    assert per_second(pair, lambda: control_shards(pair), 3) < 80


@pytest.mark.parametrize("settings", [{}, {"metered": True}], ids=["plain", "metered"])
def test_the_site_keeps_every_nat_mapping_open(settings):
    pair = Pair([Link(), Link()], paths={1: settings}, settle=5)
    times = [pair.clock.now]
    pair.links[1].up.tap = lambda _: times.append(pair.clock.now)
    pair.run(200)
    assert max(b - a for a, b in itertools.pairwise([*times, pair.clock.now])) < 10.1


@pytest.mark.parametrize("lane", ["up", "down"])
def test_both_ends_see_an_idle_path_fail_and_return(lane):
    pair = three_links()
    getattr(pair.links[1], lane).cut = True
    assert seconds_until(pair, lambda: pair.site.path(1).state != "up" != pair.hub.path(1).state) < 3
    getattr(pair.links[1], lane).cut = False
    assert seconds_until(pair, lambda: pair.site.path(1).state == "up" == pair.hub.path(1).state) < 0.5


def test_the_hub_notices_by_itself_that_an_idle_site_has_gone():
    pair = three_links()
    pair.site.freeze(60)
    assert seconds_until(pair, lambda: not pair.hub.status.up) < 4.5


@pytest.mark.parametrize("phase", [0.0, 0.03, 0.06])
@pytest.mark.parametrize("lane", ["up", "down"])
def test_held_reports_do_not_delay_the_verdict_on_a_calls_path(lane, phase):
    pair = three_links(protect=1, settle=2)
    stream = call(pair.site)
    pair.run(1 + phase)
    getattr(pair.links[0], lane).cut = True
    assert seconds_until(pair, lambda: pair.site.path(0).state != "up") < 0.31
    assert seconds_until(pair, lambda: pair.hub.path(0).state != "up") < 0.05
    assert stream.stop().faults == {}


def test_a_host_that_keeps_pausing_still_sees_a_failure_and_blames_no_other_path():
    pair = three_links(settle=2)
    streams = [Stream(end, pps=100) for end in (pair.site, pair.hub)]

    def pause(end):
        end.freeze(0.04)
        pair.clock.at(pair.clock.now + pair.random.uniform(0.07, 0.15), pause, end)

    pause(pair.site), pause(pair.hub)
    pair.run(1)
    pair.links[1].up.cut = True
    assert seconds_until(pair, lambda: pair.site.path(1).state != "up") < 1
    assert [stream.stop().faults for stream in streams] == [{}, {}]
    assert [path.failures for path in pair.site.status.paths] == [0, 1, 0]


def test_a_host_that_runs_only_for_moments_still_sees_a_failure():
    pair = Pair([Link(), Link()], protect=1)
    call(pair.site)
    pair.run(0.5)
    pair.links[1].down.cut = True
    for _ in range(25):
        pair.site.freeze(0.06)
        pair.run(0.0608)
    assert [path.failures for path in pair.site.status.paths] == [0, 1]


def test_a_call_without_parity_leaves_a_cut_path_at_once():
    pair = three_links(protect=0, settle=2)
    stream = call(pair.site)
    pair.run(1)
    pair.outage(0, rest=0)
    assert 0 < stream.stop().lost <= 6
    assert stream.delay_ms(1) < 150  # no parity is on its way, so the gap is not worth a wait


@pytest.mark.parametrize("delay_ms", [10, 150])
def test_a_few_lost_reports_are_not_taken_for_a_failure(delay_ms):
    pair = Pair([Link(delay_ms=delay_ms), Link(delay_ms=delay_ms)], protect=1, settle=4)
    call(pair.site)
    pair.links[0].set(loss=0.03)
    pair.run(12)
    assert [path.failures for path in paths(pair)] == [0] * 4


@pytest.mark.parametrize("old", ["site", "hub"])
def test_reports_to_a_released_peer_are_never_held(old, released_core):
    pair = three_links(protect=1, cores={old: released_core}, settle=2)
    stream, sender = call(getattr(pair, old)), getattr(pair, old)
    for _ in range(200):
        pair.run(0.01)
        assert [path.use for path in sender.status.paths] == ["active"] * 3
    assert stream.stop().faults == {}


def test_a_hold_and_abilities_cross_the_wire():
    assert Control.decode(Control(hold=0.085).encode()).hold == 0.085
    later = Description(abilities=frozenset({"held_reports", "of a later release"}))
    assert Description.decode(later.encode()).abilities == {"held_reports"}


def test_a_resend_that_had_to_wait_is_soon_followed_by_a_poll():
    pair, sent = Pair([Link(0.2, 10)], protect=0, settle=2, paths={0: {"upload": 0.2e6}}), []

    def lose_the_last(datagram):
        sent.append((datagram[0], pair.clock.now))
        pair.links[0].up.loss = datagram[0] == Kind.BARE and sum(kind == Kind.BARE for kind, _ in sent) >= 7

    pair.links[0].up.tap = lose_the_last
    for _ in range(5):
        pair.site.send(frame(bytes(1300), 5, 80, protocol=TCP))
    pair.run(3)
    resent = [(at, sent[index + 1][1]) for index, (kind, at) in enumerate(sent[:-1]) if kind == Kind.BARE][7:]
    assert resent and all(followed_at - at < 0.11 for at, followed_at in resent)
