"""Real daemons that remember: their history, their hook and their allowances."""

import json
import shlex
import signal

import pytest

from smated.lab import Daemons, Network, wait_until
from smated.lab.daemons import SMATED
from smated.lab.many_sites import ManySites
from tests.daemon.support import (
    cut,
    heal,
    nothing_lost,
    reload,
    start,
    wait_for_log,
    wait_for_path,
    wait_for_tunnel,
)

pytestmark = pytest.mark.root


def ask(daemon, *words):
    return daemon.host.run(shlex.join([*SMATED, *words, str(daemon.file), "--json"]))


def events(daemon):
    return list(map(json.loads, ask(daemon, "events").splitlines()))


def lte(daemon):
    return next(path for path in daemon.status()["paths"] if path["name"] == "lte")


def bypass(network, size, router="10.1.2.1"):
    """Send that many IP bytes by the SIM's interface, and not by the tunnel."""
    with network.site.socket() as sender, network.routers["lte"].socket() as receiver:
        receiver.bind((router, 9))
        for _ in range(size // 1000):
            sender.sendto(bytes(1000 - 28), (router, 9))
            receiver.recv(1000)


def test_the_hook_and_the_history_tell_the_same_story(network):
    daemons, hook, heard = (
        Daemons(network, protect=1),
        network.directory / "hook",
        network.directory / "heard",
    )
    site = daemons.site
    hook.write_text(f"#!/bin/sh\ncat >> {heard}\n")
    hook.chmod(0o755)
    site.config["monitor"]["hook"] = hook.name
    with daemons, nothing_lost(network):
        network.site.run("ip link set lte down")
        wait_for_path(daemons, "lte", up=False)
        network.site.run("ip link set lte up; ip route add default via 10.1.2.1 metric 200")
        wait_until(lambda: "outage_seconds" in heard.read_text(), "the end of the outage")
        reload(site)
        site.config["tunnel"]["protect"] = "much"
        site.reload()
        wait_for_log(site, "not reloaded")
    told = events(site)
    assert told == list(map(json.loads, heard.read_text().splitlines()))
    down, up = [each for each in told if each.get("path") == "lte"][1:3]
    assert (down["event"], up["event"], up["lost"]) == ("path_down", "path_up", 0)
    own = [each["event"] for each in told if "path" not in each and "protection" not in each["event"]]
    assert own == ["start", "tunnel_up", "reload", "reload_failed", "stop"]
    report = {path["name"]: path for path in json.loads(ask(site, "report"))["paths"]}
    assert report["lte"]["availability"] < 1
    assert report["lte"]["bytes"] > 0


def test_a_spent_sim_is_off_through_a_crash_and_returns_at_a_reload(network):
    daemons = Daemons(network, protect=1, paths={"lte": {"allowance": "20MB", "when_spent": "off"}})
    site = daemons.site
    with daemons:
        bypass(network, 3_000_000)
        assert lte(site)["allowance_used"] == pytest.approx(3e6, rel=0.01)
        with nothing_lost(network) as let_pass:
            site.config["path"][1]["allowance"] = "3MB"
            reload(site)
            wait_until(lambda: lte(site)["endpoint"] is None, "the SIM to be let go")
            let_pass(20)
        assert [path["name"] for path in daemons.hub.status()["paths"]] == ["dsl", "sat"]
        used = lte(site)["allowance_used"]
        site.stop(signal.SIGKILL)
        bypass(network, 1_000_000)
        site.start()
        site.wait_for_path("dsl")
        assert lte(site)["allowance_used"] - used == pytest.approx(1e6, rel=0.01)
        assert (lte(site)["state"], site.log().count("path lte dials")) == ("down", 1)
        site.config["path"][1]["allowance"] = "1GB"
        reload(site)
        wait_for_path(daemons, "lte")
        assert site.metric("smated_path_allowance_bytes", path="lte") == 1e9
    told = [each["event"] for each in events(site) if each.get("path") == "lte"]
    assert told == [
        "path_up",
        "allowance_warning",
        "allowance_spent",
        "path_removed",
        "allowance_renewed",
        "path_up",
    ]


def test_a_replugged_modem_keeps_its_count(network):
    daemons = Daemons(network, paths={"lte": {"allowance": "1GB"}})
    with daemons:
        bypass(network, 2_000_000)
        used = lte(daemons.site)["allowance_used"]
        network.site.run("ip link del lte")
        assert lte(daemons.site)["allowance_used"] >= used
        network.site.join("lte", network.routers["lte"], "again")
        network.routers["lte"].run("ip address add 10.1.2.1/24 dev again")
        network.site.run("ip address add 10.1.2.2/24 dev lte")
        bypass(network, 3_000_000)
        assert lte(daemons.site)["allowance_used"] - used == pytest.approx(3e6, rel=0.01)


def test_the_tunnel_and_its_allowance_run_without_a_disk(network):
    daemons = Daemons(network, paths={"lte": {"allowance": "1MB"}})
    daemons.site.state_dir.write_text("a file where the folder should be")
    start(daemons, "dsl", "lte", "sat")
    bypass(network, 1_000_000)
    wait_until(lambda: lte(daemons.site)["role"] == "last-resort", "the SIM to be let go")
    assert daemons.site.stop() == 0
    assert daemons.site.log().count("cannot keep") == 1


def test_a_hub_records_each_site(network):
    sites = ManySites(network, [0, 1])
    sites.start_hub()
    sites.site(1).start()
    sites.hub.wait_for_path("lte")
    cut(network.routers["lte"])
    sites.hub.wait_for_path("lte", up=False)
    outages = {each["name"]: each["outages"] for each in json.loads(ask(sites.hub, "report"))["paths"]}
    assert outages["lte"] == 1
    heal(network.routers["lte"])
    down = next(each for each in events(sites.hub) if each["event"] == "path_down" and each["path"] == "lte")
    assert (down["site"], down["reason"]) == ("site1", "no answer from the site")


def test_a_site_whose_only_path_is_off_runs_on_and_returns():
    with Network({"lte": None}) as network:
        daemons = Daemons(network, protect=0, paths={"lte": {"allowance": "1MB", "when_spent": "off"}})
        with daemons:
            bypass(network, 1_000_000, "10.1.1.1")
            wait_until(lambda: lte(daemons.site)["endpoint"] is None, "the SIM to be let go")
            assert not daemons.site.status()["up"]
            del daemons.site.config["path"][0]["allowance"]
            reload(daemons.site)
            wait_for_tunnel(network)
        assert "Traceback" not in daemons.site.log()
