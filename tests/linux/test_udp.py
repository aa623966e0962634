"""The sockets, on the loopback of a namespace of their own."""

import select
import socket
import subprocess
import sys
from collections import Counter
from ipaddress import ip_address
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smated.config.model import Endpoint
from smated.lab import Host
from smated.linux.packets import udp
from smated.linux.packets.crowding import Crowding
from smated.linux.packets.engine import Inbox
from smated.linux.packets.engine.inbox import SLOTS
from smated.linux.packets.engine.outbox import equal_runs
from smated.linux.packets.sockets import Listener, PathSocket

PORT = 7447


class Drops(Counter):
    def __call__(self, reason, count):
        self[reason] += count


class Loopback:
    def __init__(self, host):
        self.host, self.inbox, self.drops, self.sockets = host, Inbox(), Drops(), []

    def listen(self, address):
        self.sockets.append(self.host.call(Listener, Endpoint(address, PORT)))
        return self.sockets[-1]

    def dial(self, address, source=None):
        self.sockets.append(
            self.host.call(PathSocket, ip_address(source or address), "lo", ip_address(address), PORT)
        )
        return self.sockets[-1]

    def collect(self, receiver, count):
        routes = {}
        while sum(map(len, routes.values())) < count:
            assert select.select([receiver], [], [], 30)[0]
            for route, datagrams in receiver.by_route(self.inbox.receive(receiver.fileno(), 256)).items():
                routes.setdefault(route, []).extend(datagrams)
        return routes


@pytest.fixture
def loopback():
    with Host("host") as host:
        loopback = Loopback(host)
        yield loopback
        for each in loopback.sockets:
            each.close()


def numbered(sizes):
    return [bytes([number % 256]) * size for number, size in enumerate(sizes)]


@given(st.lists(st.tuples(st.sampled_from([1, 60, 1400, 1472]), st.integers(1, 150)), max_size=6))
def test_runs_keep_every_datagram_in_order_and_within_the_kernels_limits(stretches):
    datagrams = numbered([size for size, count in stretches for _ in range(count)])
    runs = list(equal_runs(datagrams))
    assert [datagram for run in runs for datagram in run] == datagrams
    for run in runs:
        assert len(run) <= 64 and sum(map(len, run)) <= 65507
        assert all(len(datagram) == len(run[0]) for datagram in run[:-1])
        assert len(run[-1]) <= len(run[0])


def test_equal_datagrams_and_a_short_last_one_make_one_run():
    assert len(list(equal_runs(numbered([1400] * 40 + [90])))) == 1


@pytest.mark.root
@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("segmenting", [True, False])
def test_batches_arrive_as_the_datagrams_that_were_sent(loopback, address, segmenting):
    hub, site = loopback.listen(address), loopback.dial(address)
    hub.can_segment = site.can_segment = segmenting
    datagrams = numbered([1400] * 100 + [30, 1400, 1400, 700, 700] + [80] * 2 * SLOTS + [1452])
    site.route.send(datagrams, loopback.drops)
    [(route, arrived)] = loopback.collect(hub, len(datagrams)).items()
    assert arrived == datagrams
    route.send(datagrams, loopback.drops)
    assert loopback.collect(site, len(datagrams)) == {site.route: datagrams}
    assert not loopback.drops


@pytest.mark.root
def test_the_hub_tells_flows_apart_and_answers_from_the_dialled_address(loopback):
    hub = loopback.listen("0.0.0.0")
    sites = [loopback.dial(address, "127.0.0.1") for address in ("127.0.0.2", "127.0.0.2", "127.0.0.3")]
    for turn in range(3):
        for number, site in enumerate(sites):
            site.route.send([bytes([number, turn])], loopback.drops)
    for route, datagrams in loopback.collect(hub, 9).items():
        route.send(datagrams, loopback.drops)
    for number, site in enumerate(sites):
        assert loopback.collect(site, 3) == {site.route: [bytes([number, turn]) for turn in range(3)]}


@pytest.mark.root
def test_an_icmp_error_costs_no_later_datagram(loopback):
    site = loopback.dial("127.0.0.1")
    site.route.send([b"to a closed port"], loopback.drops)
    assert select.select([site], [], [], 30)[0]
    hub = loopback.listen("127.0.0.1")
    site.route.send([b"next"], loopback.drops)
    assert list(loopback.collect(hub, 1).values()) == [[b"next"]]
    assert not loopback.drops


@pytest.mark.root
@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_a_datagram_too_large_for_the_link_is_lost_quietly_and_never_fragmented(loopback, address):
    loopback.host.run("ip link set lo mtu 1300")
    hub, site = loopback.listen(address), loopback.dial(address)
    datagrams = numbered([1400, 1400, 100, 1200, 1200])
    site.route.send(datagrams, loopback.drops)
    assert list(loopback.collect(hub, 3).values()) == [datagrams[2:]]
    assert not loopback.drops
    assert site.route.segmenting


SENDER = f"""
import socket
from smated.linux.packets.engine import send_datagrams
datagrams = [bytes([number]) * 1000 for number in range(10)]
print(send_datagrams(socket.socket(type=socket.SOCK_DGRAM), datagrams, ("127.0.0.1", {PORT}), (), True))
"""


@pytest.mark.root
@pytest.mark.programs("gcc")
def test_a_way_out_that_refuses_segmentation_gets_single_datagrams(loopback, tmp_path):
    hub, shim, script = loopback.listen("127.0.0.1"), tmp_path / "shim.so", tmp_path / "send.py"
    subprocess.run(
        ["gcc", "-shared", "-fPIC", "-o", shim, Path(__file__).with_name("no_segments.c")], check=True
    )
    script.write_text(SENDER)
    assert loopback.host.run(f"LD_PRELOAD={shim} {sys.executable} {script}") == "(0, 0, False)\n"
    assert list(loopback.collect(hub, 10).values()) == [numbered([1000] * 10)]


@pytest.mark.root
def test_a_full_socket_and_a_lost_route_are_counted_and_never_block(loopback):
    site = loopback.dial("127.0.0.1")
    loopback.host.run("tc qdisc add dev lo root tbf rate 1kbit burst 2k limit 100m")
    site.route.send(numbered([1400] * 20_000), loopback.drops)
    assert loopback.drops.keys() == {"socket_full"}
    other = loopback.dial("127.0.0.1")
    loopback.host.run("ip link set lo down")
    other.route.send(numbered([100] * 3), loopback.drops)
    assert loopback.drops["send_error"] == 3


@pytest.mark.root
def test_strangers_cannot_grow_the_table_of_routes(loopback, monkeypatch):
    monkeypatch.setattr(udp, "MAX_ROUTES", 8)
    hub = loopback.listen("127.0.0.1")
    for number in range(50):
        with loopback.host.socket(socket.AF_INET) as stranger:
            stranger.bind(("127.0.0.1", 2000 + number))
            stranger.sendto(b"", ("127.0.0.1", PORT))
    assert len(loopback.collect(hub, 50)) == 50
    assert len(hub.routes) <= 8


@pytest.mark.root
def test_a_listener_knows_when_it_is_about_to_overflow(loopback):
    hub, site = loopback.listen("127.0.0.1"), loopback.dial("127.0.0.1")
    sent = 0
    while not hub.is_crowded:
        assert sent < 10_000
        site.route.send([bytes(1400)] * 40, loopback.drops)
        sent += 40
    assert sent > 1000
    loopback.collect(hub, sent)  # so none was lost yet
    assert not hub.is_crowded


def test_only_a_lasting_flood_is_held_to_a_short_queue():
    judge = Crowding().judge
    assert [judge(fill, now) for fill, now in ((0.4, 0), (0.6, 1), (0.6, 1.05), (0.4, 1.06))] == [0, 1, 1, 0]
    assert [judge(fill, now) for fill, now in ((0.6, 1.2), (0.1, 2), (0.01, 2.1), (0.4, 3.1))] == [1, 1, 0, 0]
