"""A hub of many sites outlives one site's missing key, its last site, a want of descriptors and a crash."""

import json
import os
import resource
import signal
import subprocess
from pathlib import Path

import pytest

from smated.cli.main import main
from smated.lab import Daemons, Network, wait_until
from smated.lab.daemons import Daemon, to_toml
from smated.lab.many_sites import ManySites, inner
from tests.daemon.support import answers, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("ping")]


@pytest.fixture
def network():
    with Network({"dsl": None}) as network:
        network.routers["dsl"].run("ip route add blackhole 10.98.0.0/15")  # only a tunnel may carry those
        yield network


@pytest.fixture
def run(capsys):
    """Writes the daemon's file, and gives the command's exit status, output and errors."""

    def run(command, daemon, *options):
        daemon.file.write_text(to_toml(daemon.config))
        return main([command, str(daemon.file), *options]), *capsys.readouterr()

    return run


@pytest.fixture
def in_service(run):
    return lambda hub: [each["in_service"] for each in json.loads(run("status", hub, "--json")[1])]


def devices(host):
    return host.run("ip -oneline link show type tun").count(": site")


def test_a_missing_key_costs_only_its_site_at_a_start_and_at_a_reload(network, run, in_service):
    sites = ManySites(network, [0, 1])
    hub, (first, second) = sites.hub, (network.directory / f"site{number}.key" for number in (0, 1))
    aside = second.rename(second.with_suffix(".aside"))
    sites.site(0).start()
    sites.start_hub()
    wait_for_answer(network.site, inner(0, 2))
    assert in_service(hub) == [True, False]
    assert f"{second} does not exist" in hub.log()
    assert run("check", hub)[0] == 2

    aside.rename(second)
    first.unlink()
    status, _, errors = run("reload", hub)
    assert status == 0 and "site site0: it has no key" in errors and "site1" not in errors
    assert in_service(hub) == [False, True]
    assert not answers(network.site, inner(0, 2))


def test_the_last_site_can_be_removed_and_another_added(network, run, in_service):
    sites = ManySites(network, [0])
    hub = sites.hub
    sites.start_hub()
    hub.config["site"].clear()
    assert run("reload", hub)[0] == 0
    assert devices(network.hub) == 0 and in_service(hub) == []
    assert "serves no site" in run("status", hub)[1]
    assert hub.metric("smated_drops_total") == 0
    assert hub.stop() == 0
    hub.start()
    wait_for_log(hub, "runs 0 tunnels")
    hub.config["site"].append(sites.table(1))
    assert run("reload", hub)[:2] == (0, "Reloaded.\n")
    sites.site(1).start()
    wait_for_answer(network.site, inner(1, 2))


def test_a_reload_that_runs_out_of_descriptors_leaks_nothing_and_the_next_mends_it(network, run, in_service):
    sites = ManySites(network, [0])
    hub = sites.hub
    sites.start_hub()
    used = len([*Path(f"/proc/{hub.process.pid}/fd").iterdir()])
    _, most = limits = resource.prlimit(hub.process.pid, resource.RLIMIT_NOFILE)
    hub.config["site"] += [
        sites.table(number) | {"routes": [f"172.20.{number}.0/24"]} for number in range(1, 41)
    ]

    resource.prlimit(hub.process.pid, resource.RLIMIT_NOFILE, (used + 30, most))
    for _ in range(2):
        status, _, errors = run("reload", hub)
        assert status == 0 and "site site40: cannot create device site40: too many files" in errors
        assert 1 < sum(in_service(hub)) == devices(network.hub) < 41
    wait_until(lambda: network.hub.run("ip route show 172.20.1.0/24"), "the routes of those that fit")

    resource.prlimit(hub.process.pid, resource.RLIMIT_NOFILE, limits)
    assert run("reload", hub) == (0, "Reloaded.\n", "")
    assert in_service(hub) == [True] * 41


def test_reload_fails_with_the_reason_and_reaches_a_daemon_whose_socket_has_moved(network, run, monkeypatch):
    sites = ManySites(network, [0])
    hub, many = sites.hub, sites.hub.config
    assert run("reload", hub)[0] == 1
    sites.start_hub()
    hub.config = sites.site(0).config | {"monitor": many["monitor"]}
    status, _, errors = run("reload", hub)
    assert status == 1 and "needs a restart" in errors
    hub.config = many | {"nonsense": {}}
    status, _, errors = run("reload", hub)
    assert status == 2 and "unknown key" in errors

    hub.config = many | {"monitor": {"socket": str(hub.socket.with_name("moved.sock"))}}
    monkeypatch.setenv("MAINPID", str(hub.process.pid))
    assert run("reload", hub)[0] == 0
    wait_for_log(hub, "monitor.socket has changed")


def test_the_daemon_cannot_be_dumped(network):
    """What root may no longer read without CAP_SYS_PTRACE, the kernel does not dump."""

    def is_open(process):
        look = [*without_ptrace, "readlink", f"/proc/{process.pid}/exe"]
        return subprocess.run(look, capture_output=True).returncode == 0

    without_ptrace = ("setpriv", "--bounding-set=-sys_ptrace")
    sites = ManySites(network, [0])
    sites.hub.program = (*without_ptrace, *sites.hub.program)
    ordinary = network.hub.spawn(*without_ptrace, "sleep", "60")
    sites.start_hub()
    assert (is_open(ordinary), is_open(sites.hub.process)) == (True, False)


def test_a_reload_narrows_what_a_site_may_send_from(network, run):
    sites = ManySites(network, [0])
    table = sites.hub.config["site"][0]
    table["sources"] = ["172.20.0.0/16"]
    sites.site(0).start()
    sites.start_hub()
    network.site.run("ip address add 172.20.0.1 dev lo")
    network.hub.run("ip route add 172.20.0.0/16 dev site0")
    wait_for_answer(network.site, inner(0, 2), "-I 172.20.0.1")
    del table["sources"]
    assert run("reload", sites.hub)[0] == 0
    assert not answers(network.site, inner(0, 2), "-I 172.20.0.1")
    assert sites.hub.metric("smated_drops_total", site="site0", reason="wrong_source") == 1


def test_a_large_hub_leaves_no_device_behind_however_it_ends_and_takes_no_others(network, in_service):
    def start():
        started = hub.log().count(" runs ")
        hub.start()
        wait_until(lambda: hub.log().count(" runs ") > started, "the hub to start again")
        assert in_service(hub) == [True] * 20

    sites, neighbour = ManySites(network, range(20)), Daemons(network).hub
    hub = sites.hub = Daemon(
        network.hub, network.directory, sites.hub.config | {"monitor": {"socket": "large.sock"}}, "large"
    )
    neighbour.config["tunnel"]["listen"] = "0.0.0.0:7448"
    neighbour.start()
    network.hub.run("ip tuntap add foreign mode tun; ip link set foreign up")
    wait_for_log(neighbour, " runs ")
    sites.start_hub()

    os.killpg(hub.process.pid, signal.SIGHUP)  # as from a terminal
    hub.stop(signal.SIGKILL)
    wait_until(lambda: devices(network.hub) == 0, "the caretaker to delete the devices")
    start()
    os.killpg(hub.process.pid, signal.SIGKILL)  # with its caretaker
    hub.process.wait()
    assert devices(network.hub) == 20
    start()
    assert hub.stop() == 0
    with pytest.raises(ProcessLookupError):
        os.killpg(hub.process.pid, 0)
    left = network.hub.run("ip -brief link show type tun").splitlines()
    assert {line.split()[0] for line in left} == {"smate0", "foreign"}
    assert "Traceback" not in hub.log()
