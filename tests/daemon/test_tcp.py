"""Real daemons on links that pass only TCP."""

import pytest

from smated.lab import HUB_ADDRESS, Daemons, wait_until
from smated.lab.many_sites import ManySites, inner
from tests.daemon.support import (
    cut,
    heal,
    nothing_lost,
    wait_for_answer,
    wait_for_log,
    wait_for_path,
    wait_for_tunnel,
)

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping", "ss")]

REMOTE_TCP = {"remote_tcp": f"{HUB_ADDRESS}:443"}


def with_tcp(network, **options):
    daemons = Daemons(network, **options)
    daemons.hub.config["tunnel"]["listen_tcp"] = ["0.0.0.0:443"]
    return daemons


def transports(daemon):
    return {path["name"]: path["transport"] for path in daemon.status()["paths"]}


def connections(network):
    return network.site.run("ss -Htn state established dport = 443").splitlines()


def test_a_lone_path_falls_back_and_returns_to_udp_without_loss(network):
    daemons = with_tcp(network, paths={"lte": REMOTE_TCP}, protect=0)
    daemons.site.config["path"] = [path for path in daemons.site.config["path"] if path["name"] == "lte"]
    cut(network.routers["lte"])
    with daemons:
        assert transports(daemons.site) == transports(daemons.hub) == {"lte": "tcp"}
        with nothing_lost(network):
            heal(network.routers["lte"])
            wait_for_log(daemons.site, "path lte returns to UDP")
            wait_until(lambda: not connections(network), "the connection to be closed")
        assert transports(daemons.site) == transports(daemons.hub) == {"lte": "udp"}


def test_a_path_of_tcp_alone_guards_the_others_and_outlives_the_hub(network):
    daemons = with_tcp(network, paths={"lte": REMOTE_TCP}, protect=1)
    del daemons.site.config["path"][1]["remote"], daemons.site.config["path"][2]
    with daemons:
        assert transports(daemons.hub) == {"dsl": "udp", "lte": "tcp"}
        with nothing_lost(network):
            cut(network.routers["dsl"])
            wait_for_path(daemons, "dsl", up=False)
        daemons.hub.stop()
        daemons.hub.start()
        wait_for_tunnel(network)


def test_one_port_serves_many_sites(network):
    sites = ManySites(network, [0, 1])
    sites.hub.config["tunnel"]["listen_tcp"] = ["0.0.0.0:443"]
    sites.start_hub()
    for number in (0, 1):
        site = sites.site(number)
        site.config["path"] = [{"name": "lte", "interface": "lte", **REMOTE_TCP}]
        site.start()
    for number in (0, 1):
        wait_for_answer(network.site, inner(number, 2))
    assert sites.hub.stop() == 0
