"""The steps of a speed test, between two real cores."""

import pytest

from smated.core.speedtest import TICK_SECONDS, Request, Step
from smated.core.wire.control import Control
from smated.core.wire.header import Kind
from tests.conftest import LAST_RELEASE
from tests.core.sim import Link, Pair, call


def link(down, up, delay_ms=15, **properties):
    made = Link(down, delay_ms, **properties)
    made.up.mbit = up
    return made


def measure(pair, direction, names=("wan0",), seconds=3.0):
    step = Step(pair.site.core.load, Request(list(names), direction, seconds), pair.site.now)
    while step.tick(pair.site.now):
        pair.site.wake()
        pair.run(TICK_SECONDS)
    pair.site.wake()
    return step.results()


def offered_during(pair, seconds):
    before = sum(each.offered for each in pair.links)
    pair.run(seconds)
    return sum(each.offered for each in pair.links) - before


@pytest.mark.parametrize(
    "properties",
    [
        {"down": 25, "up": 1},
        {"down": 2, "up": 0.3},
        {"down": 8, "up": 3, "buffer_ms": 2000},
        {"down": 8, "up": 3, "buffer_ms": 10},
        {"down": 8, "up": 3, "jitter_ms": 20},
        {"down": 8, "up": 3, "loss": 0.02},
        {"down": 4, "up": 2, "delay_ms": 300, "buffer_ms": 600},
    ],
    ids=["lopsided", "slow", "bloated", "shallow", "jittery", "lossy", "geostationary"],
)
def test_it_finds_each_directions_rate_and_leaves_the_estimate_the_wiser(properties):
    pair = Pair([link(**properties)], protect=0, settle=4)
    for direction, sender, mbit in (
        ("download", pair.hub, properties["down"]),
        ("upload", pair.site, properties["up"]),
    ):
        assert measure(pair, direction)["wan0"].rate == pytest.approx(mbit * 1e6, rel=0.12), direction
        assert sender.path(0).rate == pytest.approx(mbit * 1e6, rel=0.2), direction


def test_round_trips_are_longer_under_load_and_a_stated_rate_is_kept_to():
    pair = Pair([link(10, 10)], paths={0: {"upload": 2e6}}, protect=0)
    idle, download, upload = (measure(pair, each)["wan0"] for each in ("idle", "download", "upload"))
    assert idle.round_trip == pytest.approx(0.03, abs=0.005) and idle.round_trip < download.round_trip < 0.08
    assert upload.rate == pytest.approx(2e6, rel=0.1)
    assert (download.is_capped, upload.is_capped) == (False, True)


def test_a_call_is_unharmed_and_other_links_are_left_alone():
    pair = Pair([link(12, 4, 10), link(6, 2, 20), link(9, 9)], paths={2: {"metered": True, "role": "backup"}})
    calls, before = (call(pair.site), call(pair.hub)), pair.links[2].offered
    for names in (["wan0"], ["wan1"], ["wan0", "wan1"]):
        found = [measure(pair, direction, names, 2.0) for direction in ("download", "upload")]
    assert [sum(each.rate for each in step.values()) for step in found] == pytest.approx(
        [18e6, 6e6], rel=0.12
    )
    for each in calls:
        assert not each.stop().faults and each.delay_ms(0.99) < 50
    assert pair.links[2].offered - before < 5000


def test_an_unprotected_call_on_the_only_link_loses_nothing():
    pair = Pair([link(8, 2)], protect=0)
    calls = call(pair.site), call(pair.hub)
    for direction in ("download", "upload"):
        measure(pair, direction)
    for each in calls:
        assert not each.stop().faults and each.delay_ms(0.99) < 80


@pytest.mark.parametrize("direction", ["download", "upload"])
def test_a_load_ends_with_its_step_or_soon_after_its_driver_has_gone(direction):
    pair = Pair([link(4, 4)], protect=0)
    measure(pair, direction, seconds=1.0)
    pair.run(0.1)
    assert offered_during(pair, 1) < 5000
    pair.site.core.load("wan0", direction, pair.site.now)
    pair.site.wake()
    assert offered_during(pair, 1.1) > 50_000
    assert offered_during(pair, 1) < 5000


def test_a_link_that_goes_down_has_no_result():
    pair = Pair([link(4, 4), link(4, 4)])
    pair.clock.at(pair.clock.now + 0.5, lambda: pair.links[0].set(cut=True))
    assert list(measure(pair, "upload", ["wan0", "wan1", "unknown"])) == ["wan1"]


def test_a_hub_cannot_make_a_site_send():
    pair = Pair([link(4, 4)], protect=0)
    pair.hub.inject(Kind.POLL, [Control(load=True).encode()])
    assert offered_during(pair, 1) < 5000


def test_towards_a_released_hub_it_measures_uploads_only(core_of):
    pair = Pair([link(8, 3)], protect=0, cores={"hub": core_of(LAST_RELEASE)})
    assert not pair.site.core.can_load_downloads and not measure(pair, "download")
    assert measure(pair, "upload")["wan0"].rate == pytest.approx(3e6, rel=0.12)
    assert not any(pair.hub.status.drops.values())


@pytest.mark.parametrize(
    "words", [("wan0", "upload", 1), ([], "sideways", 1), ([], "idle", 1e9), ([[]], "idle", 1)]
)
def test_a_wrong_request_is_refused(words):
    with pytest.raises(ValueError):
        Request(*words)
