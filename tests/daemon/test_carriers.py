"""Real daemons on uplinks that lie about names, throttle UDP, or drop what is large."""

from contextlib import contextmanager

import pytest

from smated.lab import HUB_ADDRESS, INNER_HUB, INNER_SITE, Daemons, Stream, wait_until
from smated.lab.daemons import PORT
from smated.lab.network import send_singly
from tests.daemon.support import cut, heal, name_server, start, wait_for_answer, wait_for_log, wait_for_path
from tests.daemon.test_tcp import REMOTE_TCP, transports, with_tcp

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
