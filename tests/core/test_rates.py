"""With no rates configured, unequal links add up and queues stay short."""

import math
import statistics

import pytest

from tests.core.sim import Link, Pair, Stream, Transfer, call, yardstick
from tests.core.sim.mixes import measure
from tests.core.sim.rival import Rival

pytestmark = pytest.mark.slow


def test_one_flow_fills_bloated_links_beside_a_quick_call():
    pair = Pair(
        [Link(6, 10, buffer_ms=500), Link(3, 25, buffer_ms=500), Link(2, 40, buffer_ms=500)], protect=0
    )
    transfer = Transfer(pair.site)
    pair.run(6)
    voice = call(pair.site)
    assert transfer.mbit(4) > 0.88 * 11
    assert voice.stop().faults == {}
    assert voice.delay_ms(0.95) < 40
    assert [path.rate / 1e6 for path in pair.site.status.paths] == pytest.approx([6, 3, 2], rel=0.15)


@pytest.mark.parametrize(
    ("rates", "protect", "bound"), [((4, 3, 2), 1, 5), ((10, 2, 2), 1, 4), ((3, 3, 2, 1, 1), 2, 4)]
)
def test_protection_approaches_the_sum_less_the_largest(rates, protect, bound):
    pair = Pair([Link(rate, 10 + 5 * index) for index, rate in enumerate(rates)], protect=protect)
    assert 0.85 * bound < Transfer(pair.site).mbit(3, warmup=4) < bound
    assert pair.site.status.protected_rate / 1e6 == pytest.approx(bound, rel=0.15)


@pytest.mark.parametrize(
    "trouble",
    [
        {"jitter_ms": 15},
        {"buffer_ms": 4},
        {"loss": 0.02},
        {"delay_ms": 45},
        {"jitter_ms": 5, "reorders": True},
    ],
    ids=str,
)
def test_what_is_not_congestion_does_not_slow_a_link(trouble):
    pair = Pair([Link(8, 15)], protect=0)
    stream = Stream(pair.site, pps=900, flows=1, sizes=(1400,), keep_delays=False)
    pair.run(1)
    pair.links[0].set(**trouble)
    pair.run(3)
    before = stream.received
    pair.run(3)
    assert (stream.received - before) * 1400 * 8 / 3e6 > 0.8 * 8


def test_rates_that_swap_are_followed():
    pair = Pair([Link(6, 15), Link(1.5, 15)], protect=0)
    transfer = Transfer(pair.site, flows=2)
    pair.run(3)
    pair.links[0].set(mbit=1.5), pair.links[1].set(mbit=6)
    assert transfer.mbit(3, warmup=3) > 0.85 * 7.5


def test_a_link_that_would_hurt_is_measured_and_left_out():
    pair = Pair([Link(8, 10), Link(0.6, 120, jitter_ms=40, loss=0.03)], protect=0)
    assert Transfer(pair.site).mbit(3, warmup=3) > 0.88 * 8
    assert pair.site.path(1).shards_sent["data"] == 0


def test_a_distant_link_that_multiplies_the_rate_is_used():
    pair = Pair([Link(1, 10), Link(6, 100, buffer_ms=300)], protect=0)
    assert Transfer(pair.site, flows=4).mbit(4, warmup=8) > 0.8 * 7


def test_a_round_trip_of_600_ms():
    pair = Pair([Link(4, 300, buffer_ms=600)], protect=0, settle=3)
    assert Transfer(pair.site, flows=4).mbit(6, warmup=14) > 0.85 * 4


def test_two_paths_behind_one_bottleneck_keep_its_queue_short():
    first, second = Link(6, 15, buffer_ms=500), Link(6, 20)
    second.up.shares = first.up
    pair = Pair([first, second], protect=0)
    transfer = Transfer(pair.site, flows=2)
    pair.run(5)
    voice = call(pair.site)
    assert transfer.mbit(5) > 0.85 * 6
    assert voice.stop().delay_ms(0.95) < 70


def test_other_traffic_is_given_room_and_the_room_is_taken_back():
    link = Link(6, 15, buffer_ms=500)
    pair = Pair([link], protect=0)
    transfer = Transfer(pair.site)
    for step in range(1500):  # 3 Mbit/s, from two seconds on, for six
        pair.clock.at(pair.clock.now + 2 + step * 0.004, lambda: link.up.departure(1500, pair.clock.now))
    pair.run(5)
    voice = call(pair.site)
    assert transfer.mbit(2.5) > 0.75 * 3
    assert voice.stop().delay_ms(0.95) < 70
    assert transfer.mbit(2, warmup=2) > 0.85 * 6


def test_a_rival_that_fills_the_buffer_gets_its_share_and_no_more_and_a_call_moves_away():
    shared = Link(4, 15, buffer_ms=150)
    pair = Pair([shared, Link(1, 20)], protect=0)
    transfer, voice = Transfer(pair.site, flows=2), call(pair.site)
    pair.run(3)
    rival = Rival(shared.up, pair)
    pair.run(4)
    before, settled = rival.delivered, len(voice.delays)
    assert transfer.mbit(6) > 0.7 * (4 / 2 + 1)
    assert (rival.delivered - before) * 8 / 6e6 > 0.5 * 4 / 2
    assert statistics.median(voice.delays[settled:]) < 0.06


def test_a_policer_is_not_overrun():
    link = Link(18, 20, police_mbit=3, police_kb=150)
    transfer = Transfer(Pair([link], protect=0).site)
    transfer.mbit(5)
    before = link.up.offered
    assert transfer.mbit(4) > 0.82 * 3
    assert (link.up.offered - before) * 8 / 4e6 < 1.1 * 3


def test_links_far_below_the_first_guess():
    """The median of three starts, since TCP's first overshoot now and then ends in a timeout."""

    def mbit(settle):
        pair = Pair([Link(0.128, delay, buffer_ms=2000) for delay in (30, 40)], protect="auto", settle=settle)
        return Transfer(pair.hub).mbit(15, warmup=8)

    assert sorted(map(mbit, (5, 5.13, 5.26)))[1] > 0.7 * 0.256


def test_a_full_thin_uplink_does_not_slow_the_download():
    link = Link(8, 15, buffer_ms=500)
    link.up.mbit = 1
    pair = Pair([link], protect=0)
    Transfer(pair.site)
    assert Transfer(pair.hub).mbit(3, warmup=4) > 0.8 * 8


def test_a_stall_is_hidden_from_tcp_and_leaves_the_estimate():
    pair = Pair([Link(4, 15), Link(4, 25)], protect=0)
    transfer = Transfer(pair.site, ecn=True)
    pair.run(3)
    pair.links[1].up.stalled_until = pair.clock.now + 1
    assert transfer.mbit(2, warmup=2) > 0.85 * 8
    assert transfer.losses == 0
    assert pair.site.path(1).shards_resent > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_random_mix_of_links(seed):
    result = measure(seed, scale=0.15)
    assert result.of_best > 0.85, result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", [0.15, 0.5])
def test_a_longer_route_and_a_spell_of_loss_under_a_light_load_are_no_collapse(loss, seed):
    pair = Pair([Link(20, 10, jitter_ms=3) for _ in range(2)], protect=1, seed=seed)
    stream = Stream(pair.site, pps=100, sizes=(88, 428, 1500))
    pair.run(2)
    vars(pair.links[0].up).update(delay_ms=35, loss=loss)
    pair.run(2)
    pair.links[0].up.loss = 0
    pair.run(3)
    assert pair.site.path(0).rate > 4e6
    assert stream.stop().faults == {}


def test_downloads_keep_up_with_links_that_move_and_spare_a_call():
    result = yardstick.CASES["moving, three cells"](seed=1)
    assert result.use > 0.74, result
    assert result.call_missed < 0.005, result


def test_a_rival_that_was_there_first_leaves_us_half_of_our_share():
    assert yardstick.CASES["shared with an earlier rival"](seed=1).use > 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_host_that_keeps_pausing_is_not_taken_for_slow_links(seed):
    pair = Pair([Link(20, delay, jitter_ms=3) for delay in (8, 20)], protect=1, seed=seed)
    stream, least = Stream(pair.site, pps=200), math.inf
    for _ in range(100):
        pause = pair.random.uniform(0.005, 0.12)
        pair.random.choice((pair.site, pair.hub)).freeze(pause)
        pair.run(pause + pair.random.uniform(0.002, 0.02))
        least = min(least, *(path.rate for path in pair.site.status.paths))
    assert least > 5e6
    assert stream.stop().faults == {}


def test_status_names_the_state_of_the_controller():
    pair = Pair([Link(2, 15)], protect=0)
    call(pair.site)
    pair.run(1)
    assert pair.site.path(0).pacing == "calm"
    Transfer(pair.site)
    assert {pair.run(0.02) or pair.site.path(0).pacing for _ in range(150)} >= {"growing", "yielding"}
