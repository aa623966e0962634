"""Traffic moves to a spare hub and back, by metrics alone and with BIRD behind the hubs."""

import signal
import tomllib
from pathlib import Path

import pytest

from smated.cli.main import main
from smated.lab import HUB_ADDRESS, Daemon, Stream, wait_until
from smated.lab.daemons import PORT
from tests.daemon.routers import (
    EVERYTHING,
    FAR,
    FAR_V6,
    add_far_host,
    carrying,
    count_clear,
    send_far,
    wait_for_route,
)
from tests.daemon.support import add_lan, routing, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

SPARE_ADDRESS = "203.0.113.2"
BIRD = Path(__file__).parents[2] / "config" / "bird"


def add_spare_hub(network):
    spare = network.add_host("spare-hub")
    spare.run(f"ip address add {SPARE_ADDRESS} dev lo")
    for number, (name, router) in enumerate(network.routers.items(), 1):
        spare.join(name, router, "to-spare")
        near, far = f"10.3.{number}.1", f"10.3.{number}.2"
        router.run(f"ip address add {near}/24 dev to-spare; ip route add {SPARE_ADDRESS} via {far}")
        spare.run(f"ip address add {far}/24 dev {name}; ip route add 10.1.{number}.0/24 via {near}")
    return spare


def initialised(network, spare, *options):
    """The four daemons that `init` writes files for: the site's two, the hub and the spare hub."""
    hubs = [
        "--hub",
        HUB_ADDRESS,
        "--spare-hub",
        f"{SPARE_ADDRESS}:{PORT}",
        "--site-network",
        "192.168.50.0/24",
    ]
    assert network.site.call(main, ["init", "--directory", str(network.directory), *hubs, *options]) == 0
    daemons = []
    for name, host in {
        "site": network.site,
        "spare": network.site,
        "hub": network.hub,
        "spare-hub": spare,
    }.items():
        config = tomllib.loads((network.directory / f"{name}.toml").read_text())
        config["tunnel"]["key_file"] = str(network.directory / config["tunnel"]["key_file"])
        config["monitor"]["socket"] = "control.sock"
        (network.directory / name).mkdir()
        daemons.append(Daemon(host, network.directory / name, config))
    return daemons


def test_all_traffic_moves_to_the_spare_and_back_and_never_leaves_in_clear(network):
    lan, clear, spare_host = add_lan(network), count_clear(network), add_spare_hub(network)
    for host in (network.hub, spare_host):
        add_far_host(host)
    network.site.sysctl("ipv4/conf/all/rp_filter", 1)
    before = routing(network.site)
    site, spare, hub, spare_hub = daemons = initialised(network, spare_host, "--all-traffic")
    for number, path in enumerate(spare.config["path"], 1):  # so that only rules keep them on their uplinks
        path.update(interface=None, source=f"10.1.{number}.2")
    for daemon in daemons:
        daemon.start()
    wait_for_log(spare, "runs smate1")
    wait_for_route(network.site, FAR, "smate0")
    with Stream(lan, network.hub, FAR):
        for each in (hub, spare_hub):
            wait_for_answer(lan, FAR)
            each.stop(signal.SIGKILL)
            wait_for_route(network.site, FAR, "smate1")
            assert "dev lte" in network.site.run(f"ip route get {SPARE_ADDRESS} from 10.1.2.2")
        hub.start()
        wait_for_route(network.site, FAR, "smate0")
        wait_for_answer(lan, FAR)
    assert clear() == 0
    assert (site.stop(), spare.stop()) == (0, 0)
    assert routing(network.site) == before


def test_with_no_spare_withdrawn_routes_leave_traffic_to_the_plain_uplinks(network):
    lan, clear = add_lan(network), count_clear(network)
    with carrying(network, [*EVERYTHING, "198.51.100.0/24"], when_down="withdraw") as daemons:
        for address in (FAR, FAR_V6):
            wait_for_answer(lan, address)
        daemons.hub.stop()
        for address in (FAR, FAR_V6):
            wait_for_route(network.site, address, "dsl")
        seen = clear()
        send_far(lan)
        wait_until(lambda: clear() == seen + 2, "packets on the plain uplinks")


def start_bird(host, directory, file, address="10.50.0.11"):
    text = (BIRD / file).read_text().replace("THIS_HUB = 10.50.0.11", f"THIS_HUB = {address}")
    (conf := directory / f"{host.name}.conf").write_text(text.replace("log syslog", "log stderr"))
    host.spawn("bird", "-f", "-c", conf, "-s", conf.with_suffix(".ctl"))


@pytest.mark.programs("bird")
def test_bird_leads_the_office_to_whichever_hub_reaches_the_site(network):
    lan, spare_host, office = add_lan(network), add_spare_hub(network), network.add_host("office")
    add_far_host(office)
    office.run("ip link add name switch up type bridge; ip address add 10.50.0.1/24 dev switch")
    start_bird(office, network.directory, "router.conf")
    daemons = initialised(network, spare_host, "--hub-network", "198.51.100.0/24")
    for number, hub in enumerate(daemons[2:], 1):
        hub.config["tunnel"].update(when_down="withdraw", route_metric=10 * number)
        hub.host.join("office", office, f"port{number}")
        office.run(f"ip link set port{number} master switch")
        hub.host.run(f"ip address add 10.50.0.1{number}/24 dev office; ip route add {FAR} via 10.50.0.1")
        start_bird(hub.host, network.directory, "hub.conf", f"10.50.0.1{number}")
    for daemon in daemons:
        daemon.start()

    def wait_for_hub(address, device):
        wait_until(lambda: address in office.run("ip route show 192.168.50.0/24"), f"a route by {address}")
        wait_for_route(network.site, FAR, device)
        wait_for_answer(lan, FAR)

    wait_for_hub("10.50.0.11", "smate0")
    # The whole machine falls silent, and then only its tunnel does.
    for lost in ("", "iifname != office"):
        chain = f"chain in {{ type filter hook prerouting priority 0; {lost} drop; }};"
        network.hub.run(f"nft 'table inet dead {{ {chain} }}'")
        wait_for_hub("10.50.0.12", "smate1")
        network.hub.run("nft delete table inet dead")
        wait_for_hub("10.50.0.11", "smate0")
