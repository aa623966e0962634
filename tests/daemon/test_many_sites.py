"""A real hub with [[site]] tables. The tests share it, and each leaves sites 0 and 1 up."""

import json
import shlex
import socket

import pytest

from smated.cli.main import main
from smated.lab import HUB_ADDRESS, Network, Stream, wait_until
from smated.lab.daemons import SMATED
from smated.lab.many_sites import ManySites, inner
from tests.daemon.support import answers, reload, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

ABSENT = range(10, 30)


@pytest.fixture(scope="module")
def network():
    with Network({"dsl": None, "lte": None}) as network:
        for router in network.routers.values():  # so that only a tunnel can carry the inner addresses
            router.run("ip route add blackhole 10.98.0.0/15")
        yield network


@pytest.fixture(scope="module")
def sites(network):
    sites = ManySites(network, [0, 1, *ABSENT])
    sites.daemons = [sites.site(0), sites.site(1)]
    sites.hub.config["tunnel"]["listen_tcp"] = ["0.0.0.0:443"]
    sites.daemons[1].config["path"][1] |= {"remote": None, "remote_tcp": f"{HUB_ADDRESS}:443"}
    for number, daemon in enumerate(sites.daemons):
        sites.hub.config["site"][number]["addresses"].append(f"fd98:{number}::2/64")
        daemon.config["tunnel"]["addresses"].append(f"fd98:{number}::1/64")
        daemon.start()
    sites.start_hub()
    for number in (0, 1):
        wait_for_answer(network.site, inner(number, 2))
    yield sites
    assert sites.hub.stop() == 0
    assert "Traceback" not in sites.hub.log(), sites.hub.log()
    assert "site" not in network.hub.run("ip link; ip route show table all")


def run(capsys, *words):
    return main([*map(str, words)]), *capsys.readouterr()


def test_status_has_a_line_for_each_site_and_one_in_full(sites, capsys):
    file = sites.hub.file
    title, _, *rows = run(capsys, "status", file)[1].splitlines()
    assert title.startswith("hub: 2 of 22 sites up")
    assert rows[0].split()[0] == "site0" and "up on" in rows[0]
    assert rows[2].split()[0] == "site10" and "has not connected" in rows[2]
    assert run(capsys, "status", file, "--site", "site1")[1].startswith("site1 (hub, for site1): up")
    listed = json.loads(run(capsys, "status", file, "--json")[1])
    assert [(each["site"], each["up"]) for each in listed[1:3]] == [("site1", True), ("site10", False)]
    assert json.loads(run(capsys, "status", file, "--json", "--site", "site1")[1])["device"] == "site1"
    status, _, error = run(capsys, "status", file, "--site", "stie1")
    assert status == 1 and 'did you mean "site1"' in error


def test_a_path_over_tcp_finds_its_site_too(sites):
    up = {"site": "site1", "path": "lte"}
    wait_until(lambda: sites.hub.metric("smated_path_up", **up), "the path over TCP")


@pytest.mark.parametrize(
    ("family", "own", "foreign", "hub"),
    [
        (socket.AF_INET, inner(0, 1), inner(1, 1), inner(0, 2)),
        (socket.AF_INET6, "fd98::1", "fd98:1::1", "fd98::2"),
    ],
    ids=["IPv4", "IPv6"],
)
def test_a_site_cannot_send_as_another(network, sites, family, own, foreign, hub):
    before = sites.hub.metric("smated_drops_total", site="site0", reason="wrong_source")
    with network.hub.socket(family) as sink:
        sink.bind((hub, 0))
        sink.settimeout(20)
        for source in (foreign, own):
            with network.site.socket(family) as sender:
                sender.bind((source, 0))
                sender.sendto(b"hello", sink.getsockname())
        assert sink.recvfrom(9)[1][0] == own
    counted = {"site": "site0", "reason": "wrong_source"}
    wait_until(lambda: sites.hub.metric("smated_drops_total", **counted) == before + 1, "the drop's count")


def test_a_reload_adds_changes_and_removes_sites_while_another_loses_nothing(network, sites):
    tables, newcomer = sites.hub.config["site"], sites.site(2)
    with (
        Stream(network.site, network.hub, inner(0, 2), linger=10) as up,
        Stream(network.hub, network.site, inner(0, 1), linger=10) as down,
    ):
        tables.append(sites.table(2))
        tables[0]["name"], tables[1]["routes"] = "renamed", ["192.168.51.0/24"]
        reload(sites.hub)
        newcomer.start()
        wait_for_answer(network.site, inner(2, 2))
        wait_until(lambda: "site1" in network.hub.run("ip route show 192.168.51.0/24"), "the new route")
        tables[0]["name"] = "site0"
        tables[-1] |= {"name": "successor", "key_file": sites.table(3)["key_file"]}
        reload(sites.hub)
        assert not answers(network.site, inner(2, 2))
        del tables[-1]
        reload(sites.hub)
        assert "site2:" not in network.hub.run("ip link")
    assert up.tally.intact and down.tally.intact
    newcomer.stop()


def test_a_site_without_its_device_stops_no_other_and_a_reload_restores_it(network, sites):
    network.hub.run("ip link del site1")
    wait_for_log(sites.hub, "site site1: device site1 was deleted")
    network.hub.run("ip tuntap add site1 mode tun")
    reload(sites.hub)
    assert "site site1: cannot create device site1" in sites.hub.log()
    wait_for_answer(network.site, inner(0, 2))
    report = network.hub.run(shlex.join([*SMATED, "doctor", str(sites.hub.file)]), check=False)
    for line in ("OK    site site0: up", "site site1: out of service", "site site10: not connected"):
        assert line in report
    network.hub.run("ip link del site1")
    reload(sites.hub)
    wait_for_answer(network.site, inner(1, 2))


def test_traffic_for_a_site_without_its_device_does_not_leave_in_clear(network, sites):
    hub, world, lan = network.hub, network.add_host("world"), network.add_host("lan")
    for number, host in enumerate((world, lan), 7):
        hub.join(host.name, host, "eth0")
        hub.run(f"ip address add 10.{number}.0.1/24 dev {host.name}")
        host.run(f"ip address add 10.{number}.0.2/24 dev eth0; ip route add default via 10.{number}.0.1")
    world.run("ip address add 192.168.77.1 dev lo")
    hub.run("ip route add default via 10.7.0.2")
    wait_for_answer(lan, "192.168.77.1")
    sites.hub.config["site"][1]["routes"] = ["192.168.77.0/24"]
    reload(sites.hub)
    wait_until(lambda: "192.168.77.0/24" in hub.run("ip route"), "the route")
    wait_until(lambda: "smated_guard" in hub.run("nft list tables"), "the guard")
    deleted = sites.hub.log().count("device site1 was deleted")
    hub.run("ip link del site1")
    wait_until(lambda: sites.hub.log().count("device site1 was deleted") > deleted, "the news")
    assert not answers(lan, "192.168.77.1")
    del sites.hub.config["site"][1]["routes"]
    reload(sites.hub)
    wait_for_answer(lan, "192.168.77.1")
    wait_for_answer(network.site, inner(1, 2))
    hub.run("ip route del default")
