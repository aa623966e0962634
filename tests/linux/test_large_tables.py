"""Of a large table, only the routes that matter are read, and only they wake the daemon."""

import asyncio
import random
import select
import socket
import subprocess
from contextlib import closing
from ipaddress import ip_address, ip_network

import pytest
import uvloop

from smated.lab import Host, wait_until
from smated.linux.routing.netlink import Netlink, codec
from smated.linux.routing.netlink.changes import Changes
from smated.linux.routing.netlink.channel import HEADER_BYTES
from smated.linux.routing.netlink.reader import MAX_LISTED_ROUTES
from smated.linux.routing.netlink.relevance import filter_news

pytestmark = pytest.mark.root

TARGETS = [ip_address(each) for each in ("203.0.113.77", "198.51.100.1", "2001:db8:aaaa:5555:f0f0::c3c3:1")]
ROUTE_GROUPS = 1 << 6 | 1 << 10


def networks():
    """Every prefix of each target, and each of those with one bit wrong."""
    chance = random.Random(1)
    for target in TARGETS:
        for length in range(target.max_prefixlen + 1):
            yield ip_network((target, length), strict=False)
            if length:
                wrong = int(target) ^ 1 << target.max_prefixlen - 1 - chance.randrange(length)
                yield ip_network((type(target)(wrong), length), strict=False)


def test_a_dump_and_the_kernels_filter_keep_just_the_routes_that_cover_a_target(tmp_path):
    made = set(networks())
    wanted = {each for each in made if any(target in each for target in TARGETS)}
    (tmp_path / "batch").write_text("".join(f"route add {each} dev lo table 9\n" for each in made))
    with Host("host") as host, host.socket(socket.AF_NETLINK, socket.SOCK_RAW) as listener:
        listener.setsockopt(socket.SOL_SOCKET, 33, 1 << 22)  # SO_RCVBUFFORCE
        filter_news(listener, TARGETS)
        listener.bind((0, ROUTE_GROUPS))
        host.run(f"ip -batch {tmp_path}/batch")
        listener.setblocking(False)
        heard = set()
        with pytest.raises(BlockingIOError):
            while True:
                heard |= {hop.destination for hop in codec.read_hops(listener.recv(4096)[HEADER_BYTES:])}
        with closing(host.call(Netlink)) as netlink:
            read = {
                route.destination for route in host.call(netlink.survey, TARGETS).routes if route.table == 9
            }
    assert heard == read == wanted != made


@pytest.mark.parametrize(
    ("near", "remote", "bulk"),
    [("10.0.{}.{}", "203.0.113.77", "20.{}.{}.0/24"), ("fd0{}::{}", "2001:db8::1", "2400:{}:{}::/48")],
)
def test_ways_out_are_found_alike_in_a_table_too_large_to_list(tmp_path, near, remote, bulk):
    remote, length = ip_address(remote), 64 if ":" in remote else 24
    lines = (
        f"route add {bulk.format(*divmod(n, 200))} via {near.format(1, 1)}\n"
        for n in range(MAX_LISTED_ROUTES)
    )
    (tmp_path / "batch").write_text("".join(lines))

    def ways():
        survey = netlink.survey([remote])
        exits = [survey.find_exit(remote, f"wan{number}", None) for number in (1, 2, 3)]
        return exits, survey.default_exits(remote.version), survey.installed_routes

    with Host("host") as host, closing(host.call(Netlink)) as netlink:
        for number in (1, 2, 3):
            host.run(f"""
                ip link add name wan{number} up type veth peer name far{number}; ip link set far{number} up
                ip address add {near.format(number, 2)}/{length} dev wan{number} nodad
            """)
        host.run(f"""
            ip route add default via {near.format(1, 1)}
            ip route add default via {near.format(2, 1)} metric 2000
            ip route add {remote} via {near.format(2, 9)} protocol bird
            ip route add default via {near.format(3, 1)} table 7
            ip -{remote.version} rule add from {near.format(3, 2)} table 7
            ip route add default via {near.format(1, 1)} table 9 protocol 147
        """)
        wait_until(lambda: host.run("ip link").count("state UP") == 6, "carriers")
        listed = host.call(ways)
        host.run(f"ip -batch {tmp_path}/batch")
        assert host.call(ways) == listed
    assert [str(way.route.gateway) for way in listed[0]] == [
        near.format(*each) for each in ((1, 1), (2, 9), (3, 1))
    ]


def test_changes_are_still_heard_after_more_than_the_socket_could_hold():
    def ip(lines):
        subprocess.run(["ip", "-batch", "-"], input="".join(lines), text=True, check=True)

    async def overflow_and_change():
        heard = asyncio.Event()
        with closing(Changes(lambda _: heard.set())) as changes:
            changes._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            await asyncio.sleep(0)
            ip(f"rule add table {number}\n" for number in range(1, 200))
            while select.select([changes._socket], [], [], 0)[0]:
                await asyncio.sleep(0.01)
            heard.clear()
            ip(["rule add table 200\n"])
            await heard.wait()

    with Host("host") as host:
        host.call(uvloop.run, asyncio.wait_for(overflow_and_change(), 10))
