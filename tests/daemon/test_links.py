"""Links that come, go and change, and the carriers and names behind them."""

import pytest

from smated.lab import HUB_ADDRESS, HUB_ADDRESS_V6, INNER_HUB, Daemons, Stream, wait_until
from smated.lab.daemons import PORT
from tests.daemon.support import (
    cut,
    name_server,
    nothing_lost,
    start,
    wait_for_answer,
    wait_for_log,
    wait_for_path,
    wait_for_tunnel,
)

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping", "conntrack")]


def plug_in(network, drawer, index):
    drawer.run(f"ip link set dev dsl netns {network.site.id} index {index}")
    network.site.run("""
        ip link set dev dsl up
        ip address add 10.1.1.2/24 dev dsl
        ip route add default via 10.1.1.1 metric 100
    """)


def test_a_link_absent_at_start_or_replugged_is_taken_into_use(network):
    drawer = network.add_host("drawer")
    unplug = f"ip link set dev dsl netns {drawer.id}"
    network.site.run(unplug)
    daemons = Daemons(network)
    start(daemons, "lte", "sat")
    assert "path dsl is waiting: there is no interface dsl" in daemons.site.log()
    with nothing_lost(network):
        plug_in(network, drawer, index=70)
        wait_for_path(daemons, "dsl")
        network.site.run(unplug)
        wait_for_path(daemons, "dsl", up=False)
        plug_in(network, drawer, index=71)
        wait_for_path(daemons, "dsl")


def test_a_path_follows_a_new_address_a_new_gateway_and_its_carrier(network):
    router = network.routers["lte"]
    with Daemons(network) as daemons, nothing_lost(network):
        network.site.run("ip -4 address flush dev lte")
        wait_for_path(daemons, "lte", up=False)
        network.site.run("ip address add 10.1.2.77/24 dev lte; ip route add default via 10.1.2.1 metric 200")
        wait_for_path(daemons, "lte")

        router.run("ip -4 address flush dev to-site; ip address add 10.1.2.254/24 dev to-site")
        network.site.run("ip neighbour flush dev lte")
        wait_for_path(daemons, "lte", up=False)
        network.site.run("ip route replace default via 10.1.2.254 metric 200")
        wait_for_path(daemons, "lte")

        router.run("ip link set dev to-site down")
        wait_for_log(daemons.site, "no carrier")
        wait_for_path(daemons, "lte", up=False)
        router.run("ip link set dev to-site up")
        wait_for_path(daemons, "lte")


def test_a_storm_of_changes_to_other_links_disturbs_nothing(network):
    storm = r"""
        odd=$(printf 'not-utf8-\377')
        ip link add name $odd up type veth peer name other; ip link set dev other up
        ip address add fd77::2/64 dev $odd; ip route add default via fd77::1 metric 999
        for n in $(seq 60); do ip link add name near$n type veth peer name far$n; done
        for n in $(seq 60); do ip link del dev near$n; done
    """
    with Daemons(network) as daemons, nothing_lost(network):
        for host in (network.site, network.hub):
            host.run(storm)
        network.site.run("ip -4 address flush dev lte; ip address add 10.1.2.77/24 dev lte")
        network.site.run("ip route add default via 10.1.2.1 metric 200")
        wait_for_log(daemons.site, "from 10.1.2.77")
    assert "cannot" not in daemons.hub.log() + daemons.site.log()


def test_a_narrow_link_carries_full_packets_without_fragments(network):
    for name in ("dsl", "lte"):
        network.routers[name].run("ip link set dev to-hub mtu 1280")  # it sends ICMP errors, to no effect
    with Daemons(network):
        wait_for_answer(network.site, INNER_HUB, "-M do -s 1472")
        with Stream(network.site, network.hub, INNER_HUB, sizes=(1200, 1472), linger=10) as stream:
            stream.wait_for(300)
        assert stream.tally.intact, stream.tally
    assert network.hub.run("nstat -asz IpReasmReqds").split()[-2] == "0"


def test_what_the_kernel_cached_of_an_icmp_error_does_not_pin_a_gateway(network):
    router = network.routers["lte"]
    router.run("ip link set dev to-hub mtu 1400")
    with Daemons(network) as daemons, nothing_lost(network):
        wait_until(lambda: network.site.run("ip route show cache table all"), "the kernel to cache the MTU")
        router.run("ip -4 address flush dev to-site; ip address add 10.1.2.254/24 dev to-site")
        network.site.run("ip neighbour flush dev lte; ip address add 10.77.0.1 dev lo")  # prompts a survey
        wait_for_path(daemons, "lte", up=False)
        network.site.run("ip route replace default via 10.1.2.254 metric 200")
        wait_for_path(daemons, "lte")
        assert "via 10.1.2.1 " not in network.site.run("ip route show table all protocol 147")


def test_the_hub_follows_a_nat_that_two_paths_share(network):
    def masquerade(ports):
        rule = f"type nat hook postrouting priority 100; meta l4proto udp masquerade to :{ports};"
        network.routers["dsl"].run(f"""
            nft 'flush ruleset; table ip carrier {{ chain out {{ {rule} }}; }}'
            conntrack --flush
        """)

    def mapped_to(prefix):
        paths = daemons.hub.status()["paths"]
        return len({each["endpoint"] for each in paths if each["endpoint"].startswith(prefix)}) == 3

    masquerade("30000-30999")
    with Daemons(network, paths={name: {"interface": "dsl"} for name in network.routers}) as daemons:
        assert mapped_to("10.2.1.1:30")
        masquerade("40000-40999")
        wait_until(lambda: mapped_to("10.2.1.1:40"), "the hub to follow")
        wait_for_tunnel(network)


def test_a_wedged_flow_is_retried_from_a_fresh_port(network):
    with Daemons(network) as daemons:
        port = network.site.run("ss -Hun src 10.1.1.2").split()[2].rpartition(":")[2]
        cut(network.routers["dsl"], f"udp sport {port}")
        daemons.site.wait_for_path("dsl", up=False)
        wait_for_path(daemons, "dsl")
        wait_until(lambda: len(network.site.run("ss -Hun").splitlines()) == 3, "the old socket to be closed")


def test_ipv4_and_ipv6_paths_mix(network):
    daemons = Daemons(network, paths={"lte": {"remote": f"[{HUB_ADDRESS_V6}]:{PORT}"}})
    with daemons, nothing_lost(network):
        for name in ("dsl", "sat"):
            cut(network.routers[name])
            wait_for_path(daemons, name, up=False)


def test_a_name_is_asked_for_until_it_resolves_and_again_when_the_hub_moves(network):
    records = {}
    daemons = Daemons(network, paths={"lte": {"remote": f"hub.test:{PORT}"}})
    with name_server(network, network.routers["dsl"], records):
        start(daemons, "dsl", "sat")
        wait_for_log(daemons.site, "path lte is waiting: cannot resolve hub.test")
        records["hub.test"] = ["10.2.2.2"]
        wait_for_path(daemons, "lte")
        records["hub.test"] = [HUB_ADDRESS_V6]
        cut(network.routers["lte"], "meta nfproto ipv4")
        daemons.site.wait_for_path("lte", up=False)
        wait_for_path(daemons, "lte")


def test_a_dead_address_of_a_name_gives_way_to_the_next(network):
    daemons = Daemons(network, paths={"lte": {"remote": f"hub.test:{PORT}"}})
    with name_server(network, network.routers["dsl"], {"hub.test": [HUB_ADDRESS, HUB_ADDRESS_V6]}), daemons:
        dialled_ipv4 = network.site.run("ss -Hun4 src 10.1.2.2")
        cut(network.routers["lte"], f"meta nfproto {'ipv4' if dialled_ipv4 else 'ipv6'} meta l4proto udp")
        daemons.site.wait_for_path("lte", up=False)
        wait_for_path(daemons, "lte")


def test_the_name_resolves_though_a_route_covers_the_name_server(network):
    for name in ("lte", "sat"):
        cut(network.routers[name], "")
    daemons = Daemons(network, paths={name: {"remote": f"hub.test:{PORT}"} for name in network.routers})
    daemons.site.config["tunnel"]["routes"] = ["0.0.0.0/1", "128.0.0.0/1"]
    with name_server(network, network.routers["dsl"], {"hub.test": [HUB_ADDRESS]}):
        start(daemons, "dsl")


def test_the_name_resolves_past_the_tunnels_default_route_and_a_dead_uplink(network):
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    cut(network.routers["dsl"], "")
    daemons = Daemons(network, paths={name: {"remote": f"hub.test:{PORT}"} for name in network.routers})
    daemons.site.config["tunnel"]["routes"] = ["0.0.0.0/0"]
    with name_server(network, network.routers["lte"], {"hub.test": [HUB_ADDRESS]}):
        start(daemons, "lte", "sat")
    query = "ip route get 192.0.2.53 ipproto udp dport 53"
    wait_until(lambda: "smate0" in network.site.run(query), "DNS to return to the tunnel")
