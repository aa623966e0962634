"""A round trip of seconds, as on a choked radio, makes a path late and not dead."""

import pytest

from tests.core.sim import Link, Pair, call


def failures(pair):
    return [path.failures for end in (pair.site, pair.hub) for path in end.status.paths]


def assert_steady(pair, seconds):
    before, calls = failures(pair), [call(pair.site), call(pair.hub)]
    pair.run(seconds)
    assert [each.stop(drain=11).faults for each in calls] == [{}, {}]
    assert failures(pair) == before


@pytest.mark.parametrize(("up", "down"), [(2, 2), (5, 5), (9.9, 0.05), (0.05, 9.9)])
def test_the_only_path_stays_up_through_rekeys_once_its_round_trip_has_grown(up, down):
    pair = Pair([Link(5, 20)], protect=0, rekey_after=20)
    pair.links[0].up.delay_ms, pair.links[0].down.delay_ms = 1000 * up, 1000 * down
    voice = call(pair.site)
    pair.run(4 * (up + down))
    voice.stop()
    assert max(failures(pair)) <= 1
    assert_steady(pair, 25)
    for end in (pair.site, pair.hub):
        assert end.path(0).round_trip == pytest.approx(up + down, rel=0.05)


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize("seconds", [3, 10])
def test_a_tunnel_comes_up_over_it_and_idles(seconds, metered):
    pair = Pair([Link(5, 500 * seconds, jitter_ms=20 * seconds)], paths={0: {"metered": metered}}, protect=0)
    pair.run(90)
    assert pair.site.status.up and pair.hub.status.up and failures(pair) == [0, 0]
    assert pair.site.status.handshakes["completed"] == 1


@pytest.mark.parametrize("seconds", [4, 10])
def test_beside_a_quicker_path_it_is_late_and_holds_nothing_up(seconds):
    pair = Pair([Link(5, 20), Link(5, 20)], protect=1, rekey_after=20)
    voice = call(pair.site)
    pair.links[1].set(delay_ms=500 * seconds)
    pair.run(4 * seconds)
    assert max(failures(pair)) <= 1
    assert_steady(pair, 20)
    assert voice.stop().faults == {} and voice.delay_ms(1) < 100
    assert [end.path(1).verdict for end in (pair.site, pair.hub)] == ["late", "late"]
