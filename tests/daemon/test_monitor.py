"""The metrics address may come and go, and never holds up the tunnel."""

import socket

import pytest

from smated.lab import INNER_SITE, INNER_SITE_V6, Daemons, wait_until
from smated.lab.daemons import METRICS
from tests.daemon.support import wait_for_log, wait_for_tunnel

pytestmark = pytest.mark.root


def scrape(host, address, request=b"GET /metrics HTTP/1.0\r\n\r\n"):
    with host.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_STREAM) as client:
        client.settimeout(10)
        if client.connect_ex((address, METRICS[1])):
            return b""
        client.sendall(request)
        return client.makefile("rb").read()


@pytest.mark.parametrize("inside", [INNER_SITE, f"[{INNER_SITE_V6}]"])
def test_metrics_are_served_on_the_tunnels_own_address_and_on_a_late_one(network, inside):
    daemons, late = Daemons(network), "10.98.0.7"
    for daemon, address in ((daemons.site, inside), (daemons.hub, late)):
        daemon.config["monitor"]["metrics"] = f"{address}:{METRICS[1]}"
        daemon.start()
    wait_for_tunnel(network)
    wait_until(lambda: b"smated_tunnel_up 1" in scrape(network.hub, inside.strip("[]")), "the site's metrics")
    wait_for_log(daemons.hub, f"{late}:{METRICS[1]} once this host has that address")
    network.hub.run(f"ip address add {late} dev lo")
    assert b"smated_tunnel_up 1" in scrape(network.hub, late)


def test_the_tunnel_runs_while_the_metrics_port_is_taken(network):
    daemons = Daemons(network)
    with network.hub.socket(kind=socket.SOCK_STREAM) as squatter:
        squatter.bind(METRICS)
        squatter.listen()
        daemons.hub.start()
        daemons.site.start()
        wait_for_tunnel(network)
        assert "change monitor.metrics" in daemons.hub.log()
    daemons.hub.wait_for_path("dsl")


def test_a_reload_changes_the_names_that_the_page_answers_to(network):
    def answer():
        return scrape(network.hub, METRICS[0], b"GET / HTTP/1.1\r\nHost: router.lan\r\n\r\n")

    hub = Daemons(network).hub
    hub.config["monitor"]["hosts"] = []
    hub.start()
    wait_for_log(hub, " runs ")
    assert answer().startswith(b"HTTP/1.1 403")
    hub.config["monitor"]["hosts"] = ["Router.LAN."]
    hub.reload()
    wait_until(lambda: answer().startswith(b"HTTP/1.1 200"), "the page")
