"""The daemon on routers that have rules, modems and networks of their own."""

import pytest

from smated.lab import HUB_ADDRESS, Daemons, wait_until
from tests.daemon.routers import (
    EVERYTHING,
    FAR,
    FAR_V6,
    carrying,
    count_clear,
    send_far,
    wait_for_arp_answer,
    wait_for_route,
)
from tests.daemon.support import (
    add_lan,
    cut,
    nothing_lost,
    routing,
    wait_for_answer,
    wait_for_log,
    wait_for_path,
)

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]


def test_the_operators_rules_win_whenever_they_are_made(network):
    lan, site, clear = add_lan(network), network.site, count_clear(network)
    site.run("""
        ip route add default via 10.1.2.1 table 102; ip rule add from 10.1.2.2 table 102
        ip -6 route add default via fd01:2::1 table 102
    """)
    network.routers["dsl"].sysctl("ipv4/conf/all/rp_filter", 1)
    before = routing(site)

    def bypassing():
        seen = clear()
        send_far(lan)
        return clear() - seen

    with carrying(network, EVERYTHING) as daemons:
        wait_for_answer(lan, FAR)
        wait_for_answer(network.hub, "10.1.2.2", "-I 10.2.1.2")  # as SSH to the second uplink
        for rule in ("table 102", "table main priority 1", "table 102 priority 32765"):
            assert bypassing() == 0
            site.run(f"ip rule add from 192.168.50.2 {rule}; ip -6 rule add from fd50::2 {rule}")
            wait_until(lambda: bypassing() == 2, f"the bypass by {rule}")
            site.run("ip rule del from 192.168.50.2; ip -6 rule del from fd50::2")
            wait_for_answer(lan, FAR_V6)
        assert "removed" not in daemons.site.log()  # as our rules made way, none was ever missing
    assert routing(site) == before


def test_the_guard_leaves_a_packets_mark_as_it_was(network):
    lan = add_lan(network)
    network.site.run("""nft 'table ip marks {
        chain in { type filter hook prerouting priority 0; meta mark set 7; }
        chain out { type filter hook postrouting priority 0; ip saddr 192.168.50.2 meta mark != 7 drop; }
    }'""")
    network.routers["dsl"].run("ip route add 192.168.50.0/24 via 10.1.1.2")
    with carrying(network, ["0.0.0.0/0", "10.0.0.0/8"]):
        wait_for_answer(lan, "10.1.1.1")  # a modem's own page
        assert "smated_guard" in network.site.run("nft list ruleset")


def test_two_modems_on_one_switch_each_take_their_own_path(network):
    site = network.site
    site.run("ip link add name switch up type bridge")
    for number, name in enumerate(("dsl", "lte"), 1):
        network.routers[name].run(f"""
            ip -4 address flush dev to-site; ip address add 192.168.1.{number}/24 dev to-site
            nft 'table ip modem {{ chain out {{ type nat hook postrouting priority 100; masquerade; }}; }}'
        """)
        site.run(f"""
            ip address flush dev {name}; ip link set {name} master switch
            ip address add 192.168.1.1{number}/24 dev switch
            ip route add default via 192.168.1.{number} table 10{number}
        """)
    site.run("ip route add default via 192.168.1.1")
    daemons = Daemons(network, paths={name: {"interface": None} for name in ("dsl", "lte")})
    del daemons.site.config["path"][2]
    for number, path in enumerate(daemons.site.config["path"], 1):
        path["source"] = f"192.168.1.1{number}"
    with daemons:
        wait_for_log(daemons.site, "paths dsl and lte leave by switch and the gateway 192.168.1.1")
        site.run("ip rule add from 192.168.1.11 table 101; ip rule add from 192.168.1.12 table 102")
        wait_until(lambda: "10.2.2.1:" in str(daemons.hub.status()), "a path by the second modem")
        with nothing_lost(network):
            cut(network.routers["dsl"])
            wait_for_path(daemons, "dsl", up=False)


def test_modems_that_serve_one_subnet_get_arp_answers_under_a_strict_filter(network):
    for number, (name, router) in enumerate(network.routers.items(), 1):
        router.run("ip -4 address flush dev to-site; ip address add 192.168.1.1/24 dev to-site")
        network.hub.run(f"ip route add 192.168.1.10{number} via 10.2.{number}.1")
        network.site.run(f"""
            ip -4 address flush dev {name}; ip address add 192.168.1.10{number}/24 dev {name}
            ip route add default via 192.168.1.1 dev {name} metric {number}
        """)
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    with Daemons(network):
        for number, router in enumerate(network.routers.values(), 1):
            wait_for_arp_answer(router, f"192.168.1.10{number}")


def test_a_gateway_may_be_the_links_own_address(network):
    network.routers["sat"].run("ip link set dev to-site address 02:00:00:00:00:02 arp off")
    network.site.run("""
        ip -4 address flush dev sat; ip link set dev sat address 02:00:00:00:00:02 arp off
        ip address add 10.1.3.2/32 dev sat; ip route add default via 10.1.3.2 dev sat metric 700
    """)
    network.site.sysctl("ipv4/conf/all/rp_filter", 2)
    with Daemons(network) as daemons:
        assert "cannot" not in daemons.site.log()


def test_a_path_whose_route_is_refused_falls_back_on_the_main_table(network):
    network.site.run("ip address add 10.1.3.1/32 dev lo")  # the kernel takes no gateway that is our own
    daemons = carrying(network, ["0.0.0.0/0"])
    daemons.site.start()
    wait_for_log(daemons.site, "cannot add a route to 0.0.0.0/0")
    (rule,) = network.site.run(f"ip rule show from 10.1.3.2 to {HUB_ADDRESS}").splitlines()
    assert "lookup main" in rule


def test_the_sites_own_lan_stays_out_of_the_tunnel_whatever_its_metric(network):
    lan = add_lan(network)
    network.site.run("ip -4 address flush dev lan0")
    daemons = Daemons(network)
    daemons.site.config["tunnel"]["routes"] = ["192.168.50.0/24", "fd50::/64"]
    with daemons:
        wait_for_route(network.site, "192.168.50.2", "smate0")
        network.site.run("ip address add 192.168.50.1/24 dev lan0 metric 100")
        wait_for_log(daemons.site, "192.168.50.0/24 in routes is the network of lan0")
        for address in ("192.168.50.1", "fd50::1"):
            wait_for_answer(lan, address)
