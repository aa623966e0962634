"""Liveness, MTU, NAT, standby paths and reloads."""

import dataclasses

import pytest

from smated.core.settings import PathSettings, Policy, TrafficClass
from tests.core.sim import Link, Pair, Stream, Transfer, call

METERED_BACKUP = {"role": "backup", "metered": True}


def states(pair, number):
    return [end.path(number).state == "up" for end in (pair.site, pair.hub)]


def megabytes_a_day(pair, link, seconds):
    before = link.offered
    pair.run(seconds)
    return (link.offered - before) * 86400 / seconds / 1e6


@pytest.mark.parametrize("lane", ["up", "down"])
@pytest.mark.parametrize(("number", "seconds"), [(0, 0.5), (2, 0.95)])
def test_both_ends_see_a_one_way_failure_and_the_return(lane, number, seconds):
    """The call leaves path 2 unused, so that is polled only once in 24 packets: up to 0.48 s later."""
    pair = Pair([Link(delay_ms=delay) for delay in (10, 20, 40)])
    call(pair.site)
    pair.run(0.5)
    pair.outage(number, lanes=[lane], seconds=seconds, rest=0)
    assert states(pair, number) == [False, False]
    pair.run(0.5)
    assert states(pair, number) == [True, True]


def test_round_trip_and_loss_are_measured_for_each_path():
    pair = Pair([Link(delay_ms=10), Link(delay_ms=300)], protect=1, settle=3)
    pair.links[0].up.loss = 0.05
    Stream(pair.site, pps=200, sizes=(100,))
    pair.run(4)
    paths = pair.site.status.paths
    assert [path.round_trip for path in paths] == pytest.approx([0.02, 0.6], abs=0.003)
    assert paths[0].shards_lost / sum(paths[0].shards_sent.values()) == pytest.approx(0.05, abs=0.025)
    assert [path.loss > 0.01 for path in (*paths, pair.hub.path(0))] == [True, False, False]
    assert [path.failures for path in paths] == [0, 0]


def test_a_flapping_path_is_held_back_but_a_single_failure_is_not():
    pair = Pair([Link(), Link(), Link()])
    call(pair.site)
    pair.outage(0, seconds=0.6, rest=0.4)
    assert pair.site.path(0).use == "active"
    for _ in range(3):
        pair.outage(0, seconds=0.6, rest=0.4)
    assert pair.site.path(0).use == "standby"
    pair.run(2)
    assert pair.site.path(0).use == "active"


@pytest.mark.parametrize("mtu", [1500, 1492, 1280, 1000, 576])
def test_the_mtu_is_found_without_counting_probes_as_loss(mtu):
    pair = Pair([Link(mtu=mtu)], settle=6)
    assert [(end.path(0).mtu, end.path(0).shards_lost) for end in (pair.site, pair.hub)] == [(mtu, 0)] * 2


@pytest.mark.slow
def test_a_busy_path_follows_its_mtu_down_and_up():
    pair = Pair([Link(3), Link(3)], protect=0)
    transfer = Transfer(pair.site)
    pair.run(2)
    pair.links[1].set(mtu=1280)
    assert transfer.mbit(2, warmup=4) > 0.85 * 6
    assert pair.site.path(1).mtu == 1280
    transfer.stop()
    pair.links[1].set(mtu=1500)
    Stream(pair.site, pps=4, flows=8)
    pair.run(62)
    assert pair.site.path(1).mtu == 1500


def test_parity_fits_the_narrowest_path():
    pair = Pair([Link(), Link(delay_ms=15, mtu=1280)], protect=1, settle=4)
    stream = Stream(pair.site, sizes=range(1150, 1500, 7))
    pair.outage(0, seconds=0.5, rest=1)
    pair.outage(1, seconds=0.5, rest=0)
    assert stream.stop().faults == {}


def test_the_hub_follows_new_nat_mappings():
    pair = Pair([Link(), Link()])
    stream = Stream(pair.hub, pps=100)
    pair.run(1)
    for link in pair.links:
        link.mapping += 1
    pair.run(2)
    assert 0 < stream.stop().lost < 30


@pytest.mark.slow
@pytest.mark.parametrize("jump", [3600.0, 2147.5, 86400.0])
def test_a_suspended_peer_needs_no_help(jump):
    """Its clock stood still, so every stamp that it sends is off by the time that it slept."""
    pair = Pair([Link(4), Link(2, 20)], protect=0)
    transfer = Transfer(pair.site)
    pair.run(2)
    pair.hub.clock_offset += jump
    assert transfer.mbit(2, warmup=3) > 0.85 * 6


@pytest.mark.slow
def test_a_metered_backup_is_quiet_joins_when_needed_and_is_released():
    pair = Pair([Link(), Link(), Link(delay_ms=30)], protect=1, paths={2: METERED_BACKUP}, settle=5)
    up, down = Stream(pair.site, pps=20), Stream(pair.hub, pps=20)
    assert megabytes_a_day(pair, pair.links[2], 20) < 5
    pair.links[0].set(cut=True)
    pair.run(1)
    pair.outage(1, rest=0)
    pair.links[0].set(cut=False)
    pair.run(7)
    assert megabytes_a_day(pair, pair.links[2], 10) < 5
    assert up.stop().faults == down.stop().faults == {}
    assert (pair.site.path(2).state, pair.site.path(2).use) == ("up", "standby")


@pytest.mark.parametrize("dead", [False, True])
def test_an_idle_tunnel_spends_little_on_a_metered_path_that_it_relies_on(dead):
    pair = Pair([Link(), Link()], protect=1, paths={1: {"metered": True}}, rekey_after=30)
    pair.links[1].down.cut = dead
    pair.run(20)
    assert megabytes_a_day(pair, pair.links[1], 120) < 5


@pytest.mark.slow
def test_a_metered_working_path_carries_only_the_overflow():
    pair = Pair([Link(3, 20), Link(3, 5)], protect=0, paths={1: {"metered": True}}, settle=5)
    stream = Stream(pair.site, pps=100)
    pair.run(2)
    assert pair.site.path(1).shards_sent["data"] == 0
    transfer = Transfer(pair.site)
    assert transfer.mbit(2, warmup=5) > 4
    transfer.stop()
    pair.run(5)
    sent = pair.site.path(1).shards_sent["data"]
    pair.run(2)
    assert pair.site.path(1).shards_sent["data"] == sent
    assert not stream.disordered


@pytest.mark.parametrize("protect", [0, 1])
def test_reloads_add_replace_and_drain_paths_without_loss(protect):
    pair = Pair([Link(), Link(delay_ms=40), Link()], protect=protect, settle=0)
    first, second, third = pair.site.settings.paths
    pair.site.configure(paths=(first,))
    pair.run(1.5)
    up, down = Stream(pair.site, pps=200), Stream(pair.hub, pps=200)
    for paths in ((first, second), (second,), (third,), (PathSettings("wan2", ends="wan0"),)):
        pair.site.configure(paths=paths)
        pair.run(1.5)
        assert [path.name for path in pair.hub.status.paths] == [path.name for path in paths]
    offered = [link.offered for link in pair.links[1:]]
    assert up.stop().faults == down.stop().faults == {}
    assert [link.offered for link in pair.links[1:]] == offered


@pytest.mark.slow
def test_reloads_of_policy_lose_nothing_and_reach_the_hub():
    pair = Pair([Link(), Link(), Link()], protect=0)
    up, down = Stream(pair.site, dscp=46), Stream(pair.hub, dscp=46)
    many = tuple(TrafficClass(f"class {index}", ports=((index, index),)) for index in range(63))
    for policy in (Policy(2, "flow"), Policy(1, classes=(*many, TrafficClass("voice", 2, dscp=(46,))))):
        pair.site.configure(policy=policy)
        pair.run(1)
        assert pair.hub.traffic_class().protect_in_force == policy.protect
    assert pair.hub.traffic_class("voice").packets_sent > 0
    assert up.stop().faults == down.stop().faults == {}


def test_a_hub_with_its_own_policy_keeps_it():
    pair = Pair([Link(), Link(), Link()], protect=2)
    assert (pair.hub.status.policy_adopted, pair.hub.status.protect) == (True, 2)
    pair.hub.configure(policy=Policy(0))
    pair.run(0.2)
    assert (pair.hub.status.policy_adopted, pair.hub.status.protect) == (False, 0)


def test_ceilings_hold_in_their_own_direction_and_follow_a_reload():
    pair = Pair([Link(20)], protect=0, paths={0: {"upload": 1e6, "download": 2e6}})
    for end, ceiling in ((pair.site, 1), (pair.hub, 2)):
        transfer = Transfer(end)
        assert 0.85 * ceiling < transfer.mbit(2, warmup=1) < ceiling
        transfer.stop()
    pair.site.configure(paths=(dataclasses.replace(pair.site.settings.paths[0], download=3e6),))
    assert 0.85 * 3 < Transfer(pair.hub).mbit(2, warmup=1) < 3
