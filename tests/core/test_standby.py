"""Links that cost money: last resorts, metered links under "auto", and failing over to a cold backup."""

from dataclasses import replace

import pytest

from smated.core.tunnel import Tunnel
from tests.conftest import FIRST_RELEASE, LAST_RELEASE
from tests.core.sim import Link, Pair, Stream, Transfer, call

LAST_RESORT = {"role": "last-resort", "metered": True}


@pytest.fixture(params=[None, LAST_RELEASE, FIRST_RELEASE])
def cores(request, core_of):
    return {"hub": core_of(request.param) if request.param else Tunnel}


def packets_on(pair, number, seconds):
    """The data and parity shards that the site sends and receives by that path meanwhile."""

    def count():
        path = pair.site.path(number)
        return sum(
            each[kind] for each in (path.shards_sent, path.shards_received) for kind in ("data", "parity")
        )

    before = count()
    pair.run(seconds)
    return count() - before


def test_a_last_resort_is_used_only_while_no_other_path_works(cores):
    pair = Pair([Link(2, 8), Link(2, 30)], protect=1, paths={1: LAST_RESORT}, cores=cores)
    transfer = Transfer(pair.hub)
    call(pair.site)
    assert packets_on(pair, 1, 2) == 0
    transfer.stop()
    pair.links[0].set(cut=True)
    pair.run(1.5)
    calls = call(pair.site), call(pair.hub)
    assert packets_on(pair, 1, 1) > 90
    pair.links[0].set(cut=False)
    pair.run(2)
    assert packets_on(pair, 1, 2) == 0
    assert [each.stop().faults for each in calls] == [{}, {}]


def test_a_tunnel_starts_on_its_last_resort(cores):
    pair = Pair([Link(cut=True), Link()], paths={1: LAST_RESORT}, cores=cores, settle=3)
    calls = call(pair.site), call(pair.hub)
    pair.run(0.5)
    assert [each.stop().faults for each in calls] == [{}, {}]


def test_a_backup_comes_before_a_last_resort_and_one_last_resort_is_enough():
    pair = Pair([Link() for _ in range(4)], paths={1: {"role": "backup"}, 2: LAST_RESORT, 3: LAST_RESORT})
    call(pair.hub)
    used = []
    for link in pair.links[:2]:
        link.set(cut=True)
        pair.run(1)
        used.append(sum(packets_on(pair, number, 0.2) > 0 for number in (2, 3)))
    assert used == [0, 1]


@pytest.mark.parametrize("protect", [0, 1])
def test_a_path_becomes_a_last_resort_or_is_taken_away_and_returns_without_loss(cores, protect):
    pair = Pair([Link(delay_ms=30), Link(delay_ms=10)], protect=protect, cores=cores)
    line, sim = pair.site.settings.paths
    streams = Stream(pair.site, pps=50), Stream(pair.hub, pps=50)
    for spent in ((line, replace(sim, **LAST_RESORT)), (line,)):
        assert packets_on(pair, 1, 0.5) > 0
        pair.site.configure(paths=spent)
        pair.run(1)
        assert len(spent) == 1 or packets_on(pair, 1, 0.5) == 0
        pair.site.configure(paths=(line, sim))
        pair.run(2)
    assert packets_on(pair, 1, 0.5) > 0
    assert [each.stop().faults for each in streams] == [{}, {}]


def test_a_site_whose_every_path_is_taken_away_is_silent_until_one_returns(cores):
    pair = Pair([Link()], cores=cores)
    paths = pair.site.settings.paths
    call(pair.site)
    pair.site.configure(paths=())
    pair.run(4)
    before = pair.links[0].up.offered
    pair.run(20)
    assert pair.links[0].up.offered == before
    pair.site.configure(paths=paths)
    pair.run(3)
    calls = call(pair.site), call(pair.hub)
    pair.run(0.5)
    assert [each.stop().faults for each in calls] == [{}, {}]


@pytest.mark.parametrize(
    ("settings", "mtu"), [({"role": "backup", "metered": True}, 1500), ({"role": "backup"}, 700)]
)
def test_what_a_line_strands_is_cut_again_for_a_backup_with_a_smaller_mtu(settings, mtu):
    pair = Pair([Link(8, 10), Link(8, 30, mtu=mtu)], protect=0, paths={1: settings}, settle=5)
    feed = Stream(pair.site, pps=200, flows=1, sizes=(1344,))
    pair.run(1)
    pair.outage(0, rest=0)
    assert feed.stop().faults == {}
    assert feed.delay_ms(1) < 250


def test_a_resend_that_finds_no_path_is_counted():
    pair = Pair([Link(8, loss=0.05)], protect=0)
    Stream(pair.site, pps=1000, flows=1, sizes=(1344,))
    pair.run(1)
    pair.links[0].up.mbit = 0.05
    pair.run(6)
    assert pair.site.status.drops["resend_expired"] > 0


@pytest.mark.parametrize("role", ["working", "backup", "protection"])
@pytest.mark.parametrize("pps", [60, 250], ids=["light", "heavy"])
def test_under_auto_a_metered_link_guards_a_call_and_not_a_video(role, pps):
    pair = Pair([Link(8, 8), Link(8, 30)], protect="auto", paths={1: {"role": role, "metered": True}})
    Stream(pair.hub, pps=pps, flows=1, sizes=(1200,))
    voice = call(pair.hub)
    pair.run(1)
    assert packets_on(pair, 1, 1) == pytest.approx(50, abs=2)
    pair.outage(0, seconds=0.5, rest=0)
    assert voice.stop().faults == {}


@pytest.mark.slow
@pytest.mark.parametrize(("role", "is_used"), [("working", True), ("backup", False)])
def test_under_auto_a_download_overflows_to_a_metered_working_path_but_not_to_a_backup(role, is_used):
    pair = Pair([Link(2, 8), Link(2, 30)], protect="auto", paths={1: {"role": role, "metered": True}})
    Transfer(pair.hub)
    pair.run(2)
    assert (packets_on(pair, 1, 2) > 0) == is_used


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protect", "settings"),
    [(0, {"metered": True}), (0, {"role": "protection"}), ("auto", {"role": "backup", "metered": True})],
)
def test_a_feed_that_needs_a_second_path_keeps_it(protect, settings):
    pair = Pair([Link(1.5, 8), Link(1.5, 15)], protect=protect, paths={1: settings})
    feed = Stream(pair.site, pps=200, flows=1, sizes=(1200,))
    pair.run(4)
    feed.delays.clear()
    pair.run(6)
    assert feed.delay_ms(1) < 100


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"role": "backup"}, LAST_RESORT])
def test_a_line_that_is_too_slow_for_a_call_gives_way_to_a_standby_path(settings):
    pair = Pair([Link(0.05, 10, buffer_ms=2000), Link(2, 30)], protect=0, paths={1: settings})
    assert Transfer(pair.site).mbit(2, warmup=6) > 0.8 * 2
