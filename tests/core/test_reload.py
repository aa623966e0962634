"""A change of classes under traffic."""

import pytest

from smated.core.settings import Policy, TrafficClass
from tests.core.sim import Link, Pair, Stream, call

UDP = TrafficClass("udp", protocols=(17,))


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [((), (UDP,)), ((UDP,), ())])
def test_a_flow_that_changes_class_keeps_its_order(before, after):
    pair = Pair([Link(5, 10), Link(5, 40), Link(5, 40)], classes=before)
    streams = [Stream(end, pps=700, flows=1, sizes=(1200,)) for end in (pair.site, pair.hub)]
    pair.run(3)
    pair.site.configure(policy=Policy(classes=after))
    pair.run(1)
    assert [stream.stop().faults for stream in streams] == [{}, {}]


def test_a_flow_that_keeps_its_class_does_not_pause():
    pair = Pair([Link(delay_ms=10), Link(delay_ms=80)])
    voice = call(pair.site)
    pair.site.configure(policy=Policy(classes=(TrafficClass("tcp", protocols=(6,)),)))
    pair.run(1)
    assert voice.stop().delay_ms(1.0) < 12


def test_a_class_removed_with_a_backlog_lets_its_backup_go():
    greedy = TrafficClass("greedy", 2, protocols=(17,))
    pair = Pair([Link(2), Link(2), Link(2)], paths={2: {"role": "backup"}}, classes=(greedy,))
    stream = Stream(pair.site, pps=400, sizes=(1200,))
    pair.run(1)
    assert pair.site.path(2).use == "active"
    pair.site.configure(policy=Policy())
    stream.stop(6)
    assert pair.site.path(2).use == "standby"
