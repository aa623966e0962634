"""Of a large table, only the routes that matter are read, and only they wake the daemon."""

import random
import socket
from contextlib import closing
from ipaddress import ip_address, ip_network

import pytest

from smated.lab import Host
from smated.linux.netlink import Netlink, codec
from smated.linux.netlink.channel import HEADER
from smated.linux.netlink.relevance import filter_news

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
                heard |= {hop.destination for hop in codec.read_hops(listener.recv(4096)[HEADER.size :])}
        with closing(host.call(Netlink)) as netlink:
            read = {route.destination for route in netlink.survey(TARGETS).routes if route.table == 9}
    assert heard == read == wanted != made
