"""Classification, priority, fairness and the queue's bounds."""

import random
import struct
from ipaddress import ip_address, ip_network

import pytest

from smated.core.drops import Drop
from smated.core.ingress.queue.classes import MAX_BYTES, Queue
from smated.core.ingress.queue.classify import Classifier
from smated.core.ingress.queue.rules import Rules
from smated.core.settings import Policy, TrafficClass
from smated.core.wire import packet
from tests.core.sim import Link, Pair, Stream, Transfer, call
from tests.core.sim.frames import TCP, UDP, frame

CLASSES = (
    TrafficClass("marked", dscp=(46,)),
    TrafficClass("sip", protocols=(UDP,), ports=((5060, 5061),)),
    TrafficClass("office", networks=(ip_network("192.0.2.0/24"), ip_network("2001:db8:5::/48"))),
)


def ipv6(rest, next_header=UDP, traffic_class=0, to="2001:db8::2"):
    addresses = b"".join(ip_network(each).network_address.packed for each in ("2001:db8::1", to))
    return (
        bytes(10)
        + struct.pack("!IHBB", 6 << 28 | traffic_class << 20, len(rest), next_header, 64)
        + addresses
        + rest
    )


def udp(source_port, port):
    return struct.pack("!HHHH", source_port, port, 8, 0)


def fragment4(whole, identity, field):
    return whole[:14] + struct.pack("!HH", identity, field) + whole[18:]


def checksum(header):
    total = sum(struct.unpack("!10H", header))
    return ~((total & 0xFFFF) + (total >> 16)) & 0xFFFF


@pytest.fixture
def bins():
    queue = Queue(dict.fromkeys(Drop, 0))
    queue.configure(Policy(classes=CLASSES))
    classifier = Classifier(queue.classes, b"secret")
    return lambda frames: [bin for each in frames for bin in classifier.group([each])]


@pytest.mark.parametrize(
    ("sample", "name"),
    [
        (frame(b"", 1, 5060, tos=46 << 2), "marked"),
        (frame(b"", 1, 5061), "sip"),
        (frame(b"", 5060, 1), "sip"),
        (frame(b"", 1, 5060, protocol=TCP), "default"),
        (frame(b"", 1, 2, to=bytes([192, 0, 2, 9])), "office"),
        (ipv6(udp(1, 2), traffic_class=46 << 2), "marked"),
        (ipv6(bytes([UDP, 0, 1, 4, 0, 0, 0, 0]) + udp(1, 5060), next_header=0), "sip"),
        (ipv6(udp(1, 2), to="2001:db8:5::9"), "office"),
        (ipv6(udp(1, 5060), next_header=58), "default"),
    ],
)
def test_the_first_class_that_matches_wins(bins, sample, name):
    assert [bin.queue.rule.name for bin in bins([sample, sample])] == [name, name]


def matches(rule, flow):
    addresses = ip_address(flow.source), ip_address(flow.destination)
    return (
        (not rule.dscp or flow.dscp in rule.dscp)
        and (not rule.protocols or flow.protocol in rule.protocols)
        and (not rule.ports or any(low <= port <= high for port in flow.ports for low, high in rule.ports))
        and (not rule.networks or any(each in network for each in addresses for network in rule.networks))
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_rules_find_what_trying_each_class_in_turn_would(seed):
    """Numbers are small, so that ranges overlap and touch, and IPv4's addresses equal IPv6's."""
    chance, found = random.Random(seed), set()

    def some(make):
        return tuple(make() for _ in range(chance.choice([0, 1, 1, 2, 4])))

    def number():
        return chance.randrange(32)

    def network():
        size = chance.choice([4, 16])
        return ip_network((number().to_bytes(size), 8 * size - chance.randrange(4)), strict=False)

    classes = [
        TrafficClass("", None, some(number), some(number), some(lambda: (number(), number())), some(network))
        for _ in range(64)
    ]
    classes.sort(key=lambda each: [*vars(each).values()].count(()))  # or a broad one would hide the rest
    rules = Rules(classes)
    for _ in range(300):
        size, ports = chance.choice([4, 16]), chance.choice([(), (number(), number())])
        flow = packet.Flow(number().to_bytes(size), number().to_bytes(size), number(), ports, number())
        expected = next((at for at, rule in enumerate(classes) if matches(rule, flow)), None)
        assert rules.first_match(flow) == expected
        found.add(expected)
    assert len(found) > 5


def test_flows_spread_over_the_bins_and_a_portless_one_keeps_to_its_own(bins):
    assert len(set(bins([frame(b"", port, 80, protocol=(TCP, UDP)[port % 2]) for port in range(500)]))) > 450
    assert len(set(bins([frame(b"", number, number, protocol=1) for number in range(50)]))) == 1


def test_a_call_never_shares_a_bin_with_tcp(bins):
    tcp, udp = (bins([frame(b"", port, 80, protocol=each) for port in range(500)]) for each in (TCP, UDP))
    assert not set(tcp) & set(udp)


def test_fragments_share_the_bin_of_their_flow(bins):
    whole, later = frame(b"data", 7, 5060), frame(b"data", 0xDEAD, 0xBEEF)
    assert len(set(bins([whole, fragment4(whole, 9, 0x2000), fragment4(later, 9, 185)]))) == 1
    first, rest = (struct.pack("!BxHI", UDP, offset, 9) for offset in (1, 1448))
    samples = [ipv6(udp(7, 5060)), ipv6(first + udp(7, 5060), 44), ipv6(rest + udp(0xDEAD, 0xBEEF), 44)]
    assert len(set(bins(samples))) == 1


@pytest.mark.parametrize(
    "sample",
    [b"", bytes(60), frame(b"", 1, 2)[:25], ipv6(b"")[:45], frame(b"", 1, 2) + bytes(70000)],
    ids=len,
)
def test_what_is_no_packet_has_no_bin(bins, sample):
    assert bins([sample]) == [None]


@pytest.mark.parametrize("ecn", [1, 2, 3])
def test_a_congestion_mark_keeps_the_checksum_right(ecn):
    for size in range(0, 60000, 97):
        sample = bytearray(frame(bytes(size), 1, 2, tos=0xB8 | ecn))
        sample[20:22] = checksum(sample[10:30]).to_bytes(2)
        marked = packet.mark_congestion(bytes(sample))
        assert (marked[11], checksum(marked[10:30])) == (0xBB, 0)
    assert packet.mark_congestion(ipv6(b"", traffic_class=ecn)) == ipv6(b"", traffic_class=3)
    assert packet.mark_congestion(frame(b"", 1, 2)) is None


@pytest.mark.slow
@pytest.mark.parametrize("ecn", [False, True])
def test_tcp_is_told_of_congestion_even_under_parity(ecn):
    pair = Pair([Link(3), Link(3)], protect=1)
    transfer = Transfer(pair.site, ecn=ecn)
    pair.run(2)
    before = pair.site.traffic_class()
    assert transfer.mbit(4) > 2.5
    status = pair.site.traffic_class()
    assert (status.ecn_marks > before.ecn_marks, status.queue_drops > before.queue_drops) == (ecn, not ecn)
    assert status.queue_bytes < 30_000


def test_heavy_flows_share_equally_however_hard_they_push():
    pair = Pair([Link(3)], protect=0)
    streams = [Stream(pair.site, pps=pps, flows=1, sizes=(1400,)) for pps in (200, 800)]
    pair.run(4)
    assert streams[0].received == pytest.approx(streams[1].received, rel=0.1)


def test_an_earlier_class_goes_first_without_starving_the_last():
    pair = Pair([Link(4)], protect=0, classes=CLASSES)
    first, last = (Stream(pair.site, pps=500, flows=1, sizes=(1400,), dscp=dscp) for dscp in (46, 0))
    pair.run(4)
    assert 0.02 < last.received / first.received < 0.25


def test_a_sender_that_never_slows_down_delays_neither_itself_much_nor_a_call():
    pair = Pair([Link(2, buffer_ms=1000)], protect=0)
    flood = Stream(pair.site, pps=600, flows=1, sizes=(1400,))
    pair.run(3)
    voice = call(pair.site)
    pair.run(2)
    assert voice.stop().faults == {}
    assert voice.delay_ms(0.95) < 60
    assert max(flood.delays[-200:]) < 0.25


def test_after_a_total_outage_stale_packets_are_dropped():
    pair = Pair([Link(), Link()])
    stream = call(pair.site)
    pair.outage(0, 1, seconds=4)
    assert stream.stop().delay_ms(1.0) < 1200
    assert pair.site.status.drops["stale"] > 100
    assert not stream.disordered


def test_the_queue_is_bounded_and_the_fattest_flow_pays():
    pair = Pair([Link(cut=True)], settle=0)
    pair.site.core.send([frame(b"thin", 9, 9)] + [frame(bytes(60000), 1, 2)] * 500, pair.site.now)
    pair.site.core.send([frame(bytes(60000), 1, 2)], pair.site.now)
    assert pair.site.traffic_class().queue_bytes <= MAX_BYTES
    pair.links[0].set(cut=False)
    pair.run(0.5)
    assert frame(b"thin", 9, 9) in pair.hub.strays
