"""What is recorded of two real cores on the simulator."""

import math
from dataclasses import replace

import pytest

from smated.core.settings import PathSettings
from smated.history.chronicle import Chronicle
from smated.history.spans import HOUR, Spans
from smated.history.summary import summarise
from tests.core.sim import Link, Pair, Stream, call
from tests.monitor.samples import PATH, SNAPSHOT

EPOCH = 1_800_000_000


class Watcher:
    """Looks at the site as the recorder does: at news, when the chronicle is due, and every 10 s."""

    def __init__(self, links=3, dead=(), **options):
        self.pair = Pair([Link(20, cut=number in dead) for number in range(links)], settle=0, **options)
        self.spans, self.stored, self.events = Spans(HOUR), {}, []
        self.chronicle = Chronicle("", self.spans, grace=10)
        self._looked_at = -math.inf
        self._tick()
        self.pair.run(2)

    @property
    def time(self):
        return EPOCH + self.pair.clock.now

    def _tick(self):
        site, now = self.pair.site, self.pair.clock.now
        if site.events or now >= min(self.chronicle.due, self._looked_at + 10):
            site.events.clear()
            self.look()
        self.pair.clock.at(now + 0.02, self._tick)

    def look(self):
        self._looked_at = self.pair.clock.now
        self.events += self.chronicle.look(self.pair.site.status, self._looked_at, self.time)
        self.stored |= {(each.start, each.path, each.state): each for each in self.spans.take_changed()}

    def told(self, path=None):
        return [each for each in self.events if each.path == path]

    def kinds(self, path=None):
        return [each.event for each in self.told(path)]

    def summary(self, name):
        self.look()
        return next(each for each in summarise(self.stored.values(), 0) if each.name == name)


def test_an_outage_is_told_with_its_length_and_its_repairs():
    watcher = Watcher()
    stream = call(watcher.pair.hub)
    watcher.pair.run(1)
    cut_at = watcher.time
    watcher.pair.outage(0, seconds=4, rest=3)
    assert not stream.stop().faults
    first, down, up = watcher.told("wan0")
    assert (first.event, first.outage_seconds) == ("path_up", None)
    assert (down.event, down.reason) == ("path_down", "no answer from the hub")
    assert (down.time - cut_at, up.time - cut_at) == pytest.approx((0.3, 4.2), abs=0.3)
    assert up.outage_seconds == pytest.approx(4, abs=0.4)
    assert (up.repaired, up.lost) == (watcher.pair.site.traffic_class().shards_repaired, 0)
    assert up.repaired > 0
    assert watcher.kinds() == ["tunnel_up"]
    path = watcher.summary("wan0")
    assert (path.outages, path.costly_outages, path.repaired) == (1, 0, up.repaired)
    assert path.availability == pytest.approx(1 - 4 / 10.6, abs=0.04)
    assert path.bytes == watcher.pair.site.path(0).bytes_sent + watcher.pair.site.path(0).bytes_received
    assert watcher.summary("").availability == watcher.summary("wan1").availability == 1


def test_a_blackout_counts_what_it_lost_in_both_directions_and_keeps_the_order():
    watcher = Watcher(links=2)
    streams = call(watcher.pair.hub), call(watcher.pair.site)
    watcher.pair.run(1)
    watcher.pair.outage(0, 1, seconds=3, rest=0.8)
    watcher.pair.outage(0, seconds=1, rest=3)  # while the figures of the first are not yet in
    incoming, outgoing = (each.stop().lost for each in streams)
    assert watcher.kinds().count("tunnel_down") == 1
    (end,) = (each for each in watcher.told() if each.outage_seconds)
    status = watcher.pair.site.traffic_class()
    assert 0 < status.packets_lost < end.lost <= incoming + outgoing
    assert [each.time for each in watcher.events] == sorted(each.time for each in watcher.events)
    assert (watcher.summary("wan0").outages, watcher.summary("wan1").costly_outages) == (2, 1)


def test_an_outage_of_the_whole_tunnel_is_costly_even_if_nothing_was_sent():
    watcher = Watcher(links=1, protect=0)
    watcher.pair.outage(0, seconds=6, rest=4)
    assert (watcher.summary("wan0").costly_outages, watcher.summary("wan0").lost) == (1, 0)


@pytest.mark.parametrize("protect", [1, "auto"])
def test_protection_falls_and_returns(protect):
    watcher = Watcher(links=2, protect=protect)
    call(watcher.pair.site)
    watcher.pair.run(1)
    watcher.look()
    watcher.pair.outage(1, seconds=3, rest=2.5)
    assert watcher.kinds() == ["tunnel_up", "protection_fell", "protection_returned"]
    assert watcher.told()[1].reason == "too few healthy paths; class default has 0 of 1"
    assert watcher.told()[2].seconds == pytest.approx(3, abs=0.5)


def test_a_flapping_link_makes_few_events_and_a_true_sum():
    watcher = Watcher()
    call(watcher.pair.site)
    for _ in range(15):
        watcher.pair.outage(0, seconds=1, rest=1.5)
    assert watcher.kinds("wan0") == ["path_up", *["path_down", "path_up"] * 5, "path_down"]
    watcher.pair.run(11)
    end = watcher.told("wan0")[-1]
    assert (end.event, end.outages) == ("path_up", 10)
    assert end.outage_seconds == pytest.approx(10, abs=2)
    assert watcher.summary("wan0").outages == 15
    assert sum(state == "down" for _, _, state in watcher.stored) == 1


def test_a_link_that_never_comes_up_is_down_and_costs_nothing():
    watcher = Watcher(dead={2})
    assert watcher.kinds("wan2") == []
    watcher.pair.run(30)
    assert watcher.kinds("wan2") == ["path_down"]
    assert (watcher.summary("wan2").outages, watcher.summary("wan2").costly_outages) == (1, 0)
    assert watcher.chronicle.close() == []


def test_a_failed_verdict_is_told_with_its_reason():
    watcher = Watcher()
    Stream(watcher.pair.site, pps=100)
    for _ in range(40):
        watcher.pair.links[1].up.delay_ms += 15
        watcher.pair.run(0.1)
    watcher.pair.run(3)
    unfit = next(each for each in watcher.told("wan1") if each.event == "path_degraded")
    assert unfit.verdict in ("collapsed", "narrow", "late")
    assert unfit.reason.endswith("; not counted for protection")
    assert watcher.summary("wan1").degraded_seconds > 1


def test_a_path_that_a_reload_removes_has_no_outage():
    watcher = Watcher()
    watcher.pair.site.configure(paths=(PathSettings("wan0"), PathSettings("wan1")))
    watcher.pair.run(15)
    assert watcher.kinds("wan2") == ["path_up", "path_removed"]
    assert watcher.summary("wan2").availability == 1


def test_a_stop_does_not_swallow_the_end_of_an_outage():
    watcher = Watcher()
    call(watcher.pair.site)
    watcher.pair.outage(0, seconds=1, rest=0.8)
    assert [(each.event, each.lost) for each in watcher.chronicle.close()] == [("path_up", 0)]


def test_a_site_that_keeps_renaming_its_paths_cannot_fill_the_history():
    spans = Spans(HOUR)
    chronicle, events = Chronicle("van", spans, grace=10), []
    for second in range(500):
        paths = (PATH, replace(PATH, name=f"name {second}"))
        events += chronicle.look(replace(SNAPSHOT, paths=paths), second, EPOCH + second)
    assert len(events) < 150
    (kept,) = (each for each in summarise(spans.take_changed(), 0) if each.watched_seconds and each.name)
    assert (kept.name, kept.watched_seconds) == (PATH.name, 499)
