"""A gap is not given up while its parity is merely late."""

import random

import pytest

from smated.core.wire.header import Kind
from tests.core.sim import Link, Pair, Stream, call
from tests.core.sim.frames import frame


def corrupting(seed, sick):
    pair = Pair([Link(20, 8), Link(20, 20, jitter_ms=4), Link(20, 30, jitter_ms=3)], protect=1, seed=seed)
    stream = Stream(pair.site, pps=600, flows=2, sizes=(90, 600))
    pair.run(0.3)
    pair.links[sick].set(corrupt=0.5)
    return pair, stream


@pytest.mark.parametrize("stall", [0.12, 0.2])
@pytest.mark.parametrize("sick", [0, 1])
def test_one_path_corrupts_while_the_others_stall(sick, stall):
    pair, stream = corrupting(1, sick)
    for link in pair.links[:sick] + pair.links[sick + 1 :]:
        link.up.stalled_until = pair.clock.now + stall
    pair.run(0.8)
    assert stream.stop().faults == {}


@pytest.mark.parametrize("seed", range(2))
def test_one_path_corrupts_while_either_daemon_is_paused(seed):
    pair, stream = corrupting(seed, seed % 2)
    for _ in range(10):
        pair.run(pair.random.uniform(0, 0.1))
        pause = pair.random.uniform(0.01, 0.25)
        pair.random.choice((pair.site, pair.hub)).freeze(pause)
        pair.run(pause)
    assert stream.stop().faults == {}


def test_the_sender_is_paused_between_its_data_and_their_parity():
    pair = Pair([Link(delay_ms=delay) for delay in (8, 20, 20)], protect=1)
    busy = Stream(pair.site, pps=900, flows=1, sizes=(60,))  # so that rounds stay open
    pair.run(0.1)
    busy.stop(0.004)
    frames = [frame(bytes([number]), 1, 2) for number in range(2)]
    for each, loss in zip(frames, (1, 0), strict=True):
        pair.links[0].set(loss=loss)
        pair.site.send(each)
        pair.run(0.001)
    pair.site.freeze(0.6)
    pair.run(1)
    assert pair.hub.strays == frames


def test_parity_on_a_metered_path_that_was_idle_is_waited_for():
    pair = Pair([Link(delay_ms=10), Link(delay_ms=60)], protect=1, paths={1: {"metered": True}}, settle=4)
    pair.links[0].set(loss=1)
    voice = call(pair.site)
    pair.run(0.005)
    pair.links[0].set(loss=0)
    pair.run(0.5)
    assert voice.stop().faults == {}


@pytest.mark.parametrize("seconds", [1.5, 1.6, 1.7, 1.8])
def test_corruption_that_passes_is_not_taken_for_a_lower_rate(seconds):
    pair = Pair([Link(20, delay) for delay in (8, 20, 30)], protect=1)
    Stream(pair.site)
    for corrupt, lasting in ((0, 0.3), (0.5, seconds), (0, 1)):
        pair.links[0].set(corrupt=corrupt)
        pair.run(lasting)
    assert pair.site.path(0).rate >= 10e6


@pytest.mark.slow
def test_nothing_goes_bare_when_paths_corrupt_in_turn_and_the_daemons_are_paused():
    pair = Pair([Link(20, 8), Link(20, 20, jitter_ms=4), Link(20, 30, jitter_ms=3)], protect=1, seed=2)
    stream, dice, kinds = Stream(pair.site), random.Random(1), set()
    for link in pair.links:
        link.up.tap = lambda datagram: kinds.add(datagram[0])
    for link in pair.links:
        link.set(corrupt=0.5)
        for _ in range(6):
            end = dice.choice((pair.site, pair.hub))
            pair.run(dice.uniform(0, 0.3))
            end.freeze(pause := dice.uniform(0.01, 0.15))
            pair.run(pause)
        link.set(corrupt=0)
        pair.run(2)
    assert stream.stop().faults == {}
    assert Kind.COVERED in kinds and Kind.BARE not in kinds
