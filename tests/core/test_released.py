"""Each released core works against the current one, at either end."""

import pytest

from tests.core.sim import Link, Pair, Stream, Transfer


@pytest.fixture(params=["site", "hub"])
def cores(request, release, core_of):
    return {request.param: core_of(release)}


def test_cuts_and_rekeys_lose_nothing(cores):
    pair = Pair([Link(20, delay) for delay in (10, 15, 20)], protect=1, rekey_after=2, cores=cores)
    ends = pair.site, pair.hub
    streams = [Stream(end, pps=100) for end in ends]
    streams += [Stream(end, pps=150, flows=1, sizes=(1344,)) for end in ends]
    pair.run(1)
    pair.outage(0, seconds=0.7)
    pair.outage(1, seconds=0.7, rest=0)
    assert [stream.stop().faults for stream in streams] == [{}] * 4


@pytest.mark.slow
@pytest.mark.parametrize("sender", ["site", "hub"])
def test_links_add_up(cores, sender):
    pair = Pair([Link(3, 10), Link(2, 20)], protect=0, cores=cores)
    assert Transfer(getattr(pair, sender)).mbit(2, warmup=3) > 0.85 * 5


def test_an_idle_tunnel_stays_up(cores):
    pair = Pair([Link(), Link()], cores=cores)
    pair.run(60)
    paths = [path for end in (pair.site, pair.hub) for path in end.status.paths]
    assert [(path.state, path.failures) for path in paths] == [("up", 0)] * 4
