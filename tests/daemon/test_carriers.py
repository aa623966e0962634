"""Real daemons on uplinks that lie about names, throttle UDP, or drop what is large."""

import select
from contextlib import contextmanager

import pytest

from smated.lab import HUB_ADDRESS, INNER_HUB, INNER_SITE, Daemons, Stream, wait_until
from smated.lab.daemons import PORT
from smated.lab.network import send_singly
from tests.daemon.support import (
    add_lan,
    cut,
    heal,
    name_server,
    start,
    wait_for_answer,
    wait_for_log,
    wait_for_path,
)
from tests.daemon.test_tcp import REMOTE_TCP, transports, with_tcp
from tests.deploy.routers import commands

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

LOGIN_PAGE = "10.1.1.1"  # the router of dsl, which is the preferred uplink


@contextmanager
def names(network, by_dsl, by_lte):
    """Each of the two uplinks has its own server at the resolver's one address."""
    routers = network.routers
    with name_server(network, routers["dsl"], by_dsl), name_server(network, routers["lte"], by_lte):
        yield Daemons(network, paths={name: {"remote": f"hub.test:{PORT}"} for name in routers})


def on_lte_alone(network):
    daemons = with_tcp(network, paths={"lte": REMOTE_TCP}, protect=0)
    daemons.site.config["path"] = [path for path in daemons.site.config["path"] if path["name"] == "lte"]
    return daemons


@pytest.mark.parametrize("routes", [[], ["0.0.0.0/0"]])
def test_a_login_page_on_the_preferred_uplink_does_not_keep_the_others_from_the_hub(network, routes):
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    cut(network.routers["dsl"], "")
    with names(network, {"hub.test": [LOGIN_PAGE]}, {"hub.test": [HUB_ADDRESS]}) as daemons:
        daemons.site.config["tunnel"]["routes"] = routes
        start(daemons, "lte", "sat")
        wait_for_log(daemons.site, f"dsl may be behind a login page: by its uplink hub.test is {LOGIN_PAGE}")
        heal(network.routers["dsl"])
        wait_for_path(daemons, "dsl")


def test_the_hub_is_found_again_after_it_was_away_though_every_answer_is_false_by_then(network):
    records = {"hub.test": [HUB_ADDRESS]}
    with names(network, records, records) as daemons, daemons:
        records["hub.test"] = [LOGIN_PAGE]
        daemons.hub.stop()
        wait_until(lambda: f"to {LOGIN_PAGE} " in network.site.run("ip rule"), "the false answer to be tried")
        daemons.hub.start()
        for name in network.routers:
            wait_for_path(daemons, name)


def test_the_recipe_sends_one_device_to_an_uplinks_login_page_and_back_into_the_tunnel(network):
    def follow(heading):
        for _, script in commands("recipes", heading):
            network.site.run(script)

    def sender_seen(server, address, port):
        with server.socket() as listener, lan.socket() as client:
            listener.bind(("", port))
            client.bind((device, 0))

            def arrives():  # the leak guard holds it back until the daemon has seen the new rules
                client.sendto(b"hello", (address, port))
                return select.select([listener], [], [], 0.1)[0]

            wait_until(arrives, f"a datagram to {address}")
            return listener.recvfrom(100)[1][0]

    lan, device, far = add_lan(network), "192.168.50.7", "198.51.100.9"
    lan.run(f"ip address add {device}/24 dev eth0")
    for host in (network.hub, network.routers["lte"]):  # the page takes every address for its own
        host.run(f"ip address add {far} dev lo")
    daemons = Daemons(network)
    daemons.site.config["tunnel"]["routes"] = ["0.0.0.0/0"]
    daemons.hub.config["tunnel"]["routes"] = ["192.168.50.0/24"]
    with daemons:
        follow("Log in to an uplink's login page")
        assert sender_seen(network.routers["lte"], "192.168.50.1", 53) == "10.1.2.2"
        assert sender_seen(network.routers["lte"], far, 80) == "10.1.2.2"
        follow("After logging in")
        assert sender_seen(network.hub, far, 81) == device


def test_throttled_udp_gives_way_to_tcp(network):
    send_singly(network.hub, "lte")
    with on_lte_alone(network) as daemons:
        cut(network.routers["lte"], "meta l4proto udp oifname to-site limit rate over 25 kbytes/second")
        with Stream(network.hub, network.site, INNER_SITE, rate=100, sizes=[1200]):
            wait_for_log(daemons.site, "over TCP: UDP carries only")
            wait_until(lambda: transports(daemons.hub) == {"lte": "tcp"}, "the hub to follow")


def test_a_path_whose_batches_vanish_sends_singly(network):
    cut(network.routers["lte"], "meta l4proto udp meta length > 1500")
    with on_lte_alone(network) as daemons:
        wait_for_log(daemons.site, "path lte loses batches of datagrams")
        wait_for_answer(network.site, INNER_HUB, "-I smate0 -s 1470")


@pytest.mark.parametrize("mtu", [1280, 900])
def test_tcp_carries_full_packets_over_a_link_that_silently_drops_large_ones(network, mtu):
    for end in (network.site, network.hub):
        send_singly(end, "lte")
    cut(network.routers["lte"], f"meta length > {mtu}")
    daemons = on_lte_alone(network)
    del daemons.site.config["path"][0]["remote"]
    daemons.hub.start()
    daemons.site.start()
    wait_for_answer(network.site, INNER_HUB, "-I smate0 -s 1400")
    assert ("path lte moves to a fresh port" in daemons.site.log()) == (mtu < 1280)
