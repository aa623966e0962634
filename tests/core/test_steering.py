"""A class with `paths` takes no others."""

from smated.core.settings import Policy, TrafficClass
from tests.core.sim import Link, Pair, Stream, Transfer

BACKUP = TrafficClass("backup", dscp=(8,), paths=("wan0", "wan1"))


def traffic_on(pair, number):
    sent = [end.path(number).shards_sent for end in (pair.site, pair.hub)]
    return sum(each["data"] + each["parity"] for each in sent)


def test_data_and_parity_keep_to_the_paths_both_ways_even_when_all_are_down():
    pair = Pair([Link(3, 15), Link(3, 20), Link(3, 5)], protect=1, classes=(BACKUP,))
    streams = [Stream(end, pps=100, dscp=8) for end in (pair.site, pair.hub)]
    pair.outage(0)
    assert [stream.stop().faults for stream in streams] == [{}, {}]
    stream = Stream(pair.site, pps=100, dscp=8)
    pair.outage(0, 1, seconds=2)
    assert stream.stop().lost > 50
    assert traffic_on(pair, 2) == 0


def test_resends_keep_to_them_too():
    pair = Pair([Link(2, 15, loss=0.03), Link(cut=True), Link(3, 5)], protect=0, classes=(BACKUP,))
    Stream(pair.site, pps=150, flows=1, sizes=(1400,), dscp=8)
    pair.run(3)
    assert pair.site.path(0).shards_resent > 0
    assert traffic_on(pair, 2) == 0


def test_other_classes_use_every_path():
    pair = Pair([Link(1, 15), Link(1, 15), Link(1, 15)], protect=0, classes=(BACKUP,))
    assert Transfer(pair.site).mbit(2, warmup=2) > 0.85 * 3


def test_a_hub_with_its_own_policy_obeys_too():
    pair = Pair([Link(3, 15), Link(3, 20), Link(3, 5)], protect=1, classes=(BACKUP,))
    pair.hub.configure(policy=Policy(2))
    stream = Stream(pair.hub, pps=100, dscp=8)
    pair.run(1)
    assert stream.stop().faults == {}
    assert traffic_on(pair, 2) == 0


def test_the_site_warns_of_a_hub_that_cannot(released_core):
    def warns(**options):
        pair = Pair([Link(), Link()], classes=(BACKUP,), **options)
        return any("too old" in notice for notice in pair.site.notices)

    assert (warns(), warns(cores={"hub": released_core})) == (False, True)
