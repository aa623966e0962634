"""Which way out a path takes, on hosts that are awkward to build for real."""

import socket
from ipaddress import ip_address, ip_interface, ip_network

import pytest

from smated.linux.routing.host import TUNNEL_GROUP, Host, KernelRoute, Link, LinkAddress, NoExit
from smated.linux.routing.wanted import SHARED_TABLE, Plan, Priority

HUB, HUB_V6 = ip_address("203.0.113.1"), ip_address("2001:db8::1")
LINKS = {
    1: Link(1, "lo"),
    2: Link(2, "wan"),
    3: Link(3, "ppp0", point_to_point=True),
    4: Link(4, "unplugged", running=False),
}


def held(link, address, **options):
    return LinkAddress(link, ip_interface(address), **options)


def via(gateway, destination="0.0.0.0/0", **options):
    return KernelRoute(ip_network(destination), 2, ip_address(gateway), **options)


def way(addresses, routes, interface="wan", source=None, remote=HUB):
    found = Host(LINKS, addresses, routes).find_exit(remote, interface, source and ip_address(source))
    return found.link.name, str(found.source), found.route.gateway and str(found.route.gateway)


def test_each_subnet_of_a_link_uses_its_own_gateway():
    addresses = held(2, "10.0.1.2/24"), held(2, "10.0.2.2/24")
    routes = via("10.0.1.1", metric=1), via("10.0.2.1", metric=2)
    assert way(addresses, routes) == ("wan", "10.0.1.2", "10.0.1.1")
    assert way(addresses, routes, None, "10.0.2.2") == ("wan", "10.0.2.2", "10.0.2.1")


def test_a_specific_route_to_the_hub_beats_the_default():
    routes = via("10.0.1.1"), via("10.0.1.9", "203.0.113.0/24", metric=500)
    assert way((held(2, "10.0.1.2/24"),), routes) == ("wan", "10.0.1.2", "10.0.1.9")


def test_a_gateway_is_found_in_any_table():
    assert way((held(2, "10.0.1.2/24"),), (via("10.0.1.1", table=7),)) == ("wan", "10.0.1.2", "10.0.1.1")


def test_a_point_to_point_link_needs_no_route():
    assert way((held(3, "10.64.0.7/32"),), (), "ppp0") == ("ppp0", "10.64.0.7", None)


def test_a_source_on_the_loopback_leaves_by_the_default_route():
    addresses = held(1, "192.0.2.7/32"), held(2, "10.0.1.2/24")
    assert way(addresses, (via("10.0.1.1"),), None, "192.0.2.7") == ("wan", "192.0.2.7", "10.0.1.1")


def test_ipv6_prefers_a_lasting_global_address():
    addresses = (
        held(2, "fe80::2/64"),
        held(2, "fd00::2/64"),
        held(2, "2001:db8:1::dead/64", lasting=False),
        held(2, "2001:db8:1::2/64"),
    )
    assert way(addresses, (via("fe80::1", "::/0"),), remote=HUB_V6) == ("wan", "2001:db8:1::2", "fe80::1")


@pytest.mark.parametrize(
    ("own", "hint", "expected"),
    [
        ("fe80::2/64", {}, ["2001:db8:a::1", "2001:db8:b::1"]),
        ("fe80::2/64", {"source": ip_address("2001:db8:b::1")}, ["2001:db8:b::1", "2001:db8:a::1"]),
        ("fe80::2/64", {"only_from": ip_network("2001:db8:b::/56")}, ["2001:db8:b::1", "2001:db8:a::1"]),
        ("fd00::2/64", {}, ["fd00::2", "2001:db8:a::1", "2001:db8:b::1"]),
        ("2001:db8:1::2/64", {}, ["2001:db8:1::2"]),
    ],
)
def test_a_link_with_no_global_address_borrows_those_of_the_lan(own, hint, expected):
    links = {**LINKS, 5: Link(5, "lan"), 6: Link(6, "smate0", group=TUNNEL_GROUP)}
    unfit = (
        held(1, "::1/128"),
        held(3, "2001:db8:3::2/64"),
        held(6, "2001:db8:6::1/64"),
        held(5, "fd50::1/64"),
    )
    lans = (
        held(5, "2001:db8:9::1/64", lasting=False),
        held(5, "2001:db8:a::1/64"),
        held(5, "2001:db8:b::1/64"),
    )
    routes = via("fe80::1", "::/0", **hint), KernelRoute(ip_network("::/0"), 3)
    host = Host(links, (held(2, own), *unfit, *lans), routes)
    assert {each.link.name for each in host.borrowing_exits()} == ({"wan"} if own == "fe80::2/64" else set())
    exits = host.find_exits(HUB_V6, "wan", None)
    assert [(each.link.name, str(each.source)) for each in exits] == [("wan", each) for each in expected]


@pytest.mark.parametrize(
    ("interface", "source", "remote", "cause"),
    [
        ("wwan0", None, HUB, "no interface wwan0"),
        ("unplugged", None, HUB, "no carrier"),
        ("wan", None, HUB_V6, "no address for IPv6"),
        ("wan", "10.0.1.3", HUB, "no address 10.0.1.3"),
        (None, "10.0.1.3", HUB, "no interface has the address 10.0.1.3"),
        (None, "10.0.1.2", HUB_V6, "cannot reach an IPv6 address"),
        ("wan", None, HUB, "no route to 203.0.113.1"),
    ],
)
def test_what_is_missing_is_named(interface, source, remote, cause):
    with pytest.raises(NoExit, match=cause):
        way((held(2, "10.0.1.2/24"),), (), interface, source, remote)


def test_dns_tries_a_paths_ppp_link_though_pppd_gave_it_no_default_route():
    host = Host(LINKS, (held(2, "10.0.1.2/24"), held(3, "10.64.0.7/32")), (via("10.0.1.1"),))

    def link_for(attempt, interfaces):
        plan = Plan(host, [9])
        plan.bypass_for_dns(attempt, attempt > 0, interfaces)
        (table,) = {rule.table for rule in plan.rules if rule.priority == Priority.DNS}
        return next(LINKS[route.link].name for route in plan.routes if route.table == table)

    assert [link_for(attempt, ["wan", "ppp0"]) for attempt in range(3)] == ["wan", "ppp0", "wan"]
    assert link_for(1, ["wan"]) == "wan"


def plan_beside(route):
    return Plan(Host(LINKS, (held(2, "10.0.1.2/24"),), (via("10.0.1.1"),), frozenset([route])), [9])


@pytest.mark.parametrize(
    ("timeouts", "is_failing", "leaves"),
    [(0, False, False), (1, True, True), (1, False, False), (2, True, False)],
)
def test_dns_leaves_another_tunnel_only_while_its_queries_time_out(timeouts, is_failing, leaves):
    plan = plan_beside(KernelRoute(ip_network("0.0.0.0/0"), 8, table=SHARED_TABLE, metric=20))
    plan.bypass_for_dns(timeouts, is_failing)
    assert bool(plan.rules) == leaves

    plan = plan_beside(KernelRoute(ip_network("192.168.60.0/24"), 8))
    plan.bypass_for_dns(timeouts, is_failing)
    assert {bool(rule.skip_group) for rule in plan.rules if rule.priority == Priority.DNS_NEARBY} == {leaves}


@pytest.mark.parametrize("address", ["0.0.0.0", "10.0.1.2", "192.0.2.7"])
def test_the_rules_for_a_tcp_listener_take_no_forwarded_packet(address):
    plan = Plan(Host(LINKS, (held(2, "10.0.1.2/24"),), (via("10.0.1.1"),)), [9])
    plan.answer(ip_address(address), 443, socket.IPPROTO_TCP)
    assert plan.rules and all(rule.source or rule.incoming == "lo" for rule in plan.rules)
