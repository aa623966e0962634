"""What protection costs on the wire."""

import pytest

from tests.core.sim import Link, Pair, Stream, Video, call


def modems():
    return [Link(20, 22 + 6 * n, jitter_ms=8, buffer_ms=500, slot_ms=5) for n in range(4)]


@pytest.mark.parametrize(
    ("feed", "most"),
    [
        (lambda end: Video(end, mbit=2), 1.6),
        (lambda end: Stream(end, pps=190, flows=1, sizes=(1344,)), 1.7),
        (lambda end: Stream(end, pps=47, flows=1, sizes=(1344,)), 1.75),
    ],
    ids=["bursts", "even", "500 kbit/s"],
)
def test_one_camera_is_coded_and_not_copied(feed, most):
    pair = Pair(modems(), protect=1)
    video = feed(pair.site)
    pair.run(2)
    before, sent = sum(link.up.offered for link in pair.links), video.ip_bytes
    pair.run(2)
    cost = (sum(link.up.offered for link in pair.links) - before) / (video.ip_bytes - sent)
    assert 4 / 3 < cost < most
    assert pair.site.traffic_class().cost == pytest.approx(cost, abs=0.15)
    pair.outage(0, seconds=0.5, rest=0)
    assert video.stop().faults == {}
    assert video.delay_ms(0.99) < 100


def test_a_call_beside_it_keeps_the_quickest_path():
    pair = Pair([Link(20, delay) for delay in (10, 20, 25, 30)], protect=1)
    Video(pair.site, mbit=1)
    voice = call(pair.site)
    pair.run(2)
    assert voice.stop().delay_ms(0.95) < 15


def test_rounds_that_are_cut_to_fit_never_pass_the_mtu():
    pair, sizes = Pair([Link(), Link(), Link()], protect=1), set()
    for link in pair.links:
        link.up.tap = lambda datagram: sizes.add(len(datagram) + 28)
    stream = Stream(pair.site, pps=50, flows=1, sizes=range(2730, 2780))
    pair.run(3)
    assert stream.stop().faults == {}
    assert max(sizes) == 1500
