"""Policy routing: each path keeps to its uplink, and the host is left as it was found."""

import signal

import pytest

from smated.lab import HUB_ADDRESS_V6, Daemon, Daemons, Stream, wait_until
from smated.lab.daemons import PORT
from tests.daemon.routers import EVERYTHING, FAR, FAR_V6, wait_for_arp_answer
from tests.daemon.support import (
    add_lan,
    cut,
    nothing_lost,
    routing,
    wait_for_answer,
    wait_for_log,
    wait_for_path,
    wait_for_tunnel,
)

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

BY_SOURCE = {
    "lte": {"interface": None, "source": "10.1.2.2"},
    "sat": {"interface": None, "source": "fd01:3::2", "remote": f"[{HUB_ADDRESS_V6}]:{PORT}"},
}


def filter_strictly(host):
    host.sysctl("ipv4/conf/all/rp_filter", 1)
    rule = "type filter hook prerouting priority 0; ip6 nexthdr udp fib saddr . iif oif missing drop;"
    host.run(f"nft 'table inet strict {{ chain filter {{ {rule} }}; }}'")


def test_each_uplink_with_only_a_delegated_prefix_finds_its_own(network):
    """The DSL's route names its prefix. The LTE's does not, so that path must try them."""
    add_lan(network)
    for number, name in enumerate(("dsl", "lte"), 1):
        prefix = f"2001:db8:d{number}::"
        network.hub.run(f"ip route add {prefix}/56 via fd02:{number}::1")
        network.routers[name].run(f"""
            ip address add fe80::1/64 dev to-site; ip route add {prefix}/56 via fe80::2 dev to-site
        """)
        cut(network.routers[name], f"iifname to-site ip6 saddr != {prefix}/56")
        network.site.run(f"""
            ip address flush dev {name}; ip -6 route flush dev {name}; ip address add fe80::2/64 dev {name}
            ip address add {prefix}1/64 dev lan0
        """)
    network.site.run("""
        ip -6 route add default from 2001:db8:d1::/56 via fe80::1 dev dsl
        ip -6 route add default via fe80::1 dev lte
        ip address add 2001:db8:bad::1/64 dev lan0
    """)
    by_ipv6 = {"remote": f"[{HUB_ADDRESS_V6}]:{PORT}"}
    with Daemons(network, paths={"dsl": by_ipv6, "lte": by_ipv6}) as daemons:
        assert daemons.site.log().split("path dsl dials")[1].split()[2] == "2001:db8:d1::1"


def test_everything_enters_the_tunnel_but_its_own_packets_and_the_lans(network):
    lan = add_lan(network)
    filter_strictly(network.site)
    network.hub.run(f"ip address add {FAR} dev lo; ip address add {FAR_V6} dev lo")
    for router in network.routers.values():
        cut(router, f"ip daddr {FAR} drop; ip6 daddr {FAR_V6}")
    before = routing(network.site), routing(network.hub)
    daemons = Daemons(network, paths=BY_SOURCE)
    daemons.site.config["tunnel"]["routes"] = EVERYTHING
    daemons.hub.config["tunnel"]["routes"] = ["192.168.50.0/24", "fd50::/64"]
    with daemons:
        for address in (FAR, FAR_V6, "192.168.50.1", "10.1.2.2"):
            wait_for_answer(lan, address)
        wait_for_answer(network.site, FAR)
        wait_for_answer(network.hub, "10.1.1.2", "-I 10.2.1.2")  # as SSH to the router's public address
        with Stream(lan, network.hub, FAR, linger=10) as stream:
            for name in ("dsl", "lte"):
                cut(network.routers[name])
                wait_for_path(daemons, name, up=False)
            stream.wait_for(50)
        assert stream.tally.intact, stream.tally
    assert (routing(network.site), routing(network.hub)) == before


@pytest.mark.parametrize("remote", ["10.2.{}.2", "[fd02:{}::2]"])
def test_a_hub_answers_by_the_uplink_that_a_path_arrives_on(network, remote):
    paths = {}
    for number, name in enumerate(network.routers, 1):
        paths[name] = {"remote": f"{remote.format(number)}:{PORT}"}
        network.hub.run(f"""
            ip route del 10.1.{number}.0/24; ip route add default via 10.2.{number}.1 metric {number}
            ip route del fd01:{number}::/64; ip route add default via fd02:{number}::1 metric {number}
        """)
    network.hub.sysctl("ipv4/conf/all/rp_filter", 1)
    daemons = Daemons(network, paths=paths)
    daemons.hub.config["tunnel"]["routes"] = ["10.1.0.0/16", "fd01::/16"]  # these cover the site's uplinks
    with daemons, nothing_lost(network):
        cut(network.routers["dsl"])
        wait_for_path(daemons, "dsl", up=False)


def test_a_point_to_point_link_needs_no_gateway_or_route(network):
    hardware = network.site.run("ip -brief link show dev sat").split()[2]
    network.routers["sat"].run(f"ip link set dev to-site address {hardware}")  # so that ARP is not needed
    network.routers["sat"].run("ip link set dev to-site arp off")
    network.site.run("""
        ip -4 address flush dev sat
        ip link set dev sat arp off
        ip address add 10.1.3.2 peer 10.64.64.64 dev sat
    """)
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    with Daemons(network):
        wait_for_tunnel(network)


def test_two_tunnels_share_a_router_and_a_start_cleans_up_after_a_crash(network):
    def second_of(daemon, number):
        (directory := network.directory / "second").mkdir(exist_ok=True)
        tunnel = {"device": "smate1", "addresses": f"10.98.0.{number}/30", "key_file": str(first.key_file)}
        return Daemon(
            daemon.host, directory, {"tunnel": tunnel, "monitor": {"socket": f"{directory}/{number}"}}
        )

    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    before = routing(network.site)
    first = Daemons(network)
    first.site.config["tunnel"]["routes"] = EVERYTHING
    site, hub = second_of(first.site, 1), second_of(first.hub, 2)
    hub.config["tunnel"]["listen"] = "0.0.0.0:7448"
    site.config["path"] = [{"name": "lte", "source": "10.1.2.2", "remote": "10.2.2.2:7448"}]
    with first:
        hub.start()
        site.start()
        wait_for_tunnel(network, "10.98.0.2", "smate1")
        with nothing_lost(network):
            site.stop(signal.SIGKILL)
            site.config["path"] = [{"name": "sat", "source": "10.1.3.2", "remote": "10.2.3.2:7448"}]
            site.start()
            wait_for_tunnel(network, "10.98.0.2", "smate1")
            assert "to 10.2.2.2" not in network.site.run("ip rule")
            assert site.stop() == 0
        first.site.stop(signal.SIGKILL)
        assert routing(network.site) != before
        first.site.start()
        wait_for_tunnel(network)
    assert routing(network.site) == before


def test_what_a_network_manager_removes_is_put_back(network):
    daemons = Daemons(network)
    daemons.site.config["tunnel"]["routes"] = ["0.0.0.0/0", "192.168.60.0/24"]
    with daemons:
        rules = sorted(network.site.run("ip rule").splitlines())
        network.site.run(
            "ip rule flush protocol 147; ip route del 192.168.60.0/24; ip address flush dev smate0"
        )
        wait_until(lambda: sorted(network.site.run("ip rule").splitlines()) == rules, "the rules to return")
        wait_until(lambda: network.site.run("ip route show 192.168.60.0/24"), "the route to return")
        wait_for_tunnel(network)
        for meddling in ("down", "mtu 1300"):
            network.site.run(f"ip link set dev smate0 {meddling}")
            wait_until(lambda: "mtu 1500" in network.site.run("ip link show dev smate0 up"), "the device")
            wait_until(lambda: "smate0" in network.site.run(f"ip route get {FAR}"), "the default route")


def test_two_uplinks_may_have_the_same_address(network):
    nat = "type nat hook postrouting priority 100; oifname to-hub masquerade;"
    for metric, (name, router) in enumerate(network.routers.items()):
        router.run(f"""
            ip -4 address flush dev to-site; ip address add 192.168.8.1/24 dev to-site
            nft 'table ip modem {{ chain out {{ {nat} }}; }}'
        """)
        network.site.run(f"""
            ip -4 address flush dev {name}; ip address add 192.168.8.100/24 dev {name}
            ip route add default via 192.168.8.1 dev {name} metric {metric}
        """)
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    network.site.sysctl("ipv4/conf/all/arp_ignore", 1)
    with Daemons(network):
        wait_for_tunnel(network)
        for router in network.routers.values():
            wait_for_arp_answer(router, "192.168.8.100")


def test_a_hub_waits_for_the_address_that_it_listens_on(network):
    daemons = Daemons(network, paths={name: {"remote": f"{FAR}:{PORT}"} for name in network.routers})
    daemons.hub.config["tunnel"]["listen"] = f"{FAR}:{PORT}"
    daemons.hub.start()
    daemons.site.start()
    wait_for_log(daemons.hub, f"waiting for an interface to get the address {FAR}")
    network.hub.run(f"ip address add {FAR} dev lo")
    wait_for_tunnel(network)
