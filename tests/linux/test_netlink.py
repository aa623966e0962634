"""What is planned can be installed, is read back as it was planned, and can be removed."""

import json
import socket
import struct
from contextlib import closing
from ipaddress import ip_address, ip_network

import pytest

from smated.core.ingress.ingress import _FRAME_LIMITS
from smated.core.wire.header import MAX_FRAME_BYTES
from smated.lab import Host, wait_until
from smated.linux.packets.engine.frames import read_frames
from smated.linux.packets.tun import BATCH_BYTES, Tun
from smated.linux.routing.netlink import Netlink
from smated.linux.routing.wanted import Plan

pytestmark = pytest.mark.root

HUB, HUB_V6 = ip_address("203.0.113.1"), ip_address("2001:db8::1")
ROUTING = "ip rule; ip -6 rule; ip route show table all"


@pytest.fixture
def host():
    with Host("host") as host:
        host.sysctl("ipv6/conf/default/addr_gen_mode", 1)  # no link-local addresses to appear later
        host.run("""
            ip link add name a up type veth peer name b; ip link set dev b up
            ip address add 10.0.1.2/24 dev a; ip address add fd01::2/64 dev a nodad
            ip address add 10.0.2.2 peer 10.0.2.1 dev b
            ip -6 route add default via fe80::1 dev a
        """)
        yield host


def plan_everything(survey, device):
    plan = Plan(survey, [device])
    plan.carry(device, map(ip_network, ("0.0.0.0/0", "::/0", "192.168.60.0/24", "fd60::/64")), {4, 6}, None)
    for remote, interface in ((HUB, "a"), (HUB, "b"), (HUB_V6, "a")):
        plan.dial(survey.find_exit(remote, interface, None), remote, interface)
    for address in ("0.0.0.0", "::"):
        plan.answer(ip_address(address), 7447)
    plan.bypass_for_dns(1, is_failing=True)
    plan.guard()
    return plan


@pytest.mark.parametrize(
    "defaults",
    [
        "ip route add default via 10.0.1.1; ip route add default via 10.0.2.1 metric 9",
        "ip route add default nexthop via 10.0.1.1 nexthop via 10.0.2.1",
        "ip -4 route add default via inet6 fe80::1 dev a; ip route add default dev b table 300",
    ],
    ids=["metrics", "multipath", "ipv6 gateway and another table"],
)
def test_a_plan_is_read_back_as_planned(host, defaults):
    def install_and_remove():
        tun, netlink = Tun("smate0"), Netlink()
        netlink.bring_up(tun.index, 1500)
        plan = plan_everything(netlink.survey(), tun.index)
        for command, routes, rules in (("add", plan.routes, plan.rules), ("del", set(), set())):
            for route in plan.routes:
                netlink.route(command, route)
            for rule in plan.rules:
                netlink.rule(command, rule)
            survey = netlink.survey()
            assert (survey.installed_routes, survey.installed_rules) == (routes, rules)
            again = plan_everything(survey, tun.index)
            assert (again.routes, again.rules) == (plan.routes, plan.rules)
        netlink.close()
        tun.close()

    host.run(defaults)
    before = host.run(ROUTING)
    host.call(install_and_remove)
    assert host.run(ROUTING) == before


@pytest.mark.parametrize(("near", "far"), [("10.9.0.1/24", "10.9.0.2/24"), ("fd09::1/64", "fd09::2/64")])
def test_a_running_tcp_connection_takes_up_a_larger_frame_limit(host, near, far):
    def limit_frames(size):
        netlink = Netlink()
        netlink.limit_frames(socket.if_nametoindex("wire"), size)
        netlink.close()

    def mean_frame():
        before = sent()
        for _ in range(100):
            sender.sendall(bytes(30_000))
            receiver.recv(30_000, socket.MSG_WAITALL)
        return (sent()["bytes"] - before["bytes"]) / (sent()["packets"] - before["packets"])

    def sent():
        return json.loads(host.run("ip -json -stats link show dev wire"))[0]["stats64"]["tx"]

    family = socket.AF_INET6 if ":" in near else socket.AF_INET
    with Host("peer") as peer, peer.socket(family, socket.SOCK_STREAM) as listener:
        host.join("wire", peer, "wire")
        host.run(f"ip address add {near} dev wire nodad")
        peer.run(f"ip address add {far} dev wire nodad")
        listener.bind(("", 5000))
        listener.listen()
        host.call(limit_frames, 4000)
        with host.socket(family, socket.SOCK_STREAM) as sender:
            sender.connect((far.partition("/")[0], 5000))
            with listener.accept()[0] as receiver:
                assert mean_frame() < 4000
                host.call(limit_frames, 65000)
                assert mean_frame() > 4000


def tcp_burst(size):
    """As a LAN host's network card hands it on: an offload header, and one packet for many segments."""
    header = struct.pack("!BBHIBBH4B4B", 0x45, 0, size, 0, 64, 6, 0, 10, 7, 0, 2, 10, 8, 0, 2)
    checksum = -int.from_bytes(header) % 0xFFFF
    header = header[:10] + checksum.to_bytes(2) + header[12:]
    tcp = struct.pack("!HHIIBBHHH", 1, 2, 0, 0, 5 << 4, 0x10, 1000, 0, 0)
    return struct.pack("<BBHHHH", 1, 1, 40, 1448, 20, 16) + header + tcp + bytes(size - 40)


def test_at_the_top_limit_a_forwarded_burst_is_one_frame_if_a_frame_can_hold_it(host):
    host.sysctl("ipv4/ip_forward", 1)
    with closing(host.call(Tun, "lan")) as lan, closing(host.call(Tun, "smate0")) as tun:
        host.sysctl("ipv6/conf/smate0/disable_ipv6", 1)
        host.run("ip link set lan up; ip link set smate0 up")
        host.run("ip address add 10.7.0.1/24 dev lan; ip address add 10.8.0.1/24 dev smate0")
        with closing(host.call(Netlink)) as netlink:
            netlink.limit_frames(tun.index, _FRAME_LIMITS[-1])
        for size, whole in ((65_212, True), (65_525, True), (65_526, False)):
            assert lan.write([tcp_burst(size)]) == 0
            frames = wait_until(lambda: read_frames(tun.fileno(), 100, BATCH_BYTES), "the burst")
            assert (len(frames) == 1, max(map(len, frames)) <= MAX_FRAME_BYTES) == (whole, True)
