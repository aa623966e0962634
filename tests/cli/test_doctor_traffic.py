"""Ordinary mistakes that leave the paths up and the LAN cut off, each made on one running tunnel."""

import copy
import os
from types import SimpleNamespace

import pytest

from smated.cli.doctor import files
from smated.cli.main import main
from smated.lab import INNER_HUB, Daemons, Network
from smated.lab.daemons import Daemon, write_key
from tests.daemon.support import add_lan, answers, reload, wait_for_answer

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "iptables")]

LAN, WORLD = "192.168.50.0/24", "198.51.100.9"
NAT = (
    "nft 'table ip own { chain out { type nat hook postrouting priority 100; oifname world masquerade; }; }'"
)


def wall(hook, rules=""):
    chain = f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; {rules} }}"
    return f"nft 'table inet wall {{ {chain}; }}'"


@pytest.fixture(scope="module")
def running():
    """All of a LAN's traffic goes to the world through the hub's NAT."""
    with Network({"dsl": None, "lte": None}) as network:
        lan, world = add_lan(network), network.add_host("world")
        network.hub.join("world", world, "eth0")
        network.hub.run("ip address add 198.51.100.1/24 dev world; ip route add default via 198.51.100.9")
        world.run(f"ip address add {WORLD}/24 dev eth0")
        daemons = Daemons(network)
        daemons.site.config["tunnel"]["routes"], daemons.hub.config["tunnel"]["routes"] = ["0.0.0.0/0"], [LAN]
        for each in (daemons.site, daemons.hub):
            each.config["monitor"]["hosts"] = []
        with daemons:
            yield SimpleNamespace(site=daemons.site, hub=daemons.hub, lan=lan, key_file=daemons.key_file)


@pytest.fixture
def tunnel(running):
    ends = {end: copy.deepcopy(end.config) for end in (running.site, running.hub)}
    running.hub.host.run(NAT)
    wait_for_answer(running.lan, WORLD)
    yield running
    for end, config in ends.items():
        end.host.run(
            "nft delete table inet wall || :; nft delete table ip own || :; nft delete table ip filter || :"
        )
        end.host.sysctl("ipv4/ip_forward", 1)
        if end.config != config:
            end.config = config
            reload(end)


def change(end, **keys):
    end.config["tunnel"].update(keys)
    reload(end)


def complaints(findings):
    """What the daemon measures of the paths depends on how busy this machine is."""
    measured = ("verdict", "protect", "download")
    return {name for name in findings if not name.startswith("OK") and name.split()[1] not in measured}


def test_a_tunnel_that_works_draws_no_complaint(tunnel, doctor):
    for end in (tunnel.site, tunnel.hub):
        status, findings = doctor(end)
        assert (status, complaints(findings)) == (0, set())
        assert {"OK traffic", "OK firewall", "OK file"} <= set(findings)
    assert LAN in findings["OK NAT"]


@pytest.mark.parametrize(
    ("end", "mistake", "cause"),
    [
        ("hub", wall("forward"), f"inet wall forward drops what {LAN} sends to the Internet"),
        ("hub", wall("forward", "iifname smate0 accept;"), "drops the answers to"),
        (
            "site",
            wall("forward", "ct state established accept; iifname lan0 oifname dsl accept;"),
            "drops what",
        ),
        (
            "hub",
            """iptables -P FORWARD DROP; iptables -N DOCKER-USER; iptables -A FORWARD -j DOCKER-USER
            iptables -A DOCKER-USER -j RETURN; iptables -A FORWARD -i docker0 ! -o docker0 -j ACCEPT
            iptables -A FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT""",
            "ip filter FORWARD drops",
        ),
    ],
    ids=["a policy of drop", "no way back", "the site's own rules", "as Docker and ufw do it"],
)
def test_a_firewall_that_drops_is_named_and_the_remedy_works_as_printed(tunnel, doctor, end, mistake, cause):
    daemon = getattr(tunnel, end)
    daemon.host.run(mistake)
    assert not answers(tunnel.lan, WORLD)
    status, findings = doctor(daemon)
    assert status == 1 and cause in findings["FAIL firewall"]
    daemon.host.run(findings["FAIL firewall"].splitlines()[-1])
    wait_for_answer(tunnel.lan, WORLD)
    assert doctor(daemon)[0] == 0


def test_a_closed_port_is_found_while_the_old_flows_still_pass(tunnel, doctor):
    tunnel.hub.host.run(wall("input", "ct state established accept; iif lo accept; tcp dport 22 accept;"))
    finding = doctor(tunnel.hub)[1]["FAIL firewall"]
    assert "drops UDP port 7447" in finding
    tunnel.hub.host.run(finding.splitlines()[-1])
    assert "OK firewall" in doctor(tunnel.hub)[1]


def test_a_hub_that_answers_no_ping_but_forwards_is_passed(tunnel, doctor):
    tunnel.hub.host.run(wall("input", "iifname != smate0 accept;"))
    assert complaints(doctor(tunnel.site)[1]) == set()
    change(tunnel.site, routes=[])
    assert f"{INNER_HUB} does not answer a ping" in doctor(tunnel.site)[1]["FAIL traffic"]


def test_nat_is_asked_for_only_while_the_site_sends_to_the_internet(tunnel, doctor):
    tunnel.hub.host.run("nft delete table ip own")
    assert "set nat = true" in doctor(tunnel.hub)[1]["WARN NAT"]
    change(tunnel.site, routes=["10.2.1.0/25"])
    wait_for_answer(tunnel.lan, INNER_HUB)
    assert complaints(doctor(tunnel.hub)[1]) == set()


def test_a_hub_that_does_not_forward_is_seen_from_the_site(tunnel, doctor):
    tunnel.hub.host.sysctl("ipv4/ip_forward", 0)
    assert "the hub does not forward IPv4 to the Internet" in doctor(tunnel.site)[1]["FAIL traffic"]


def test_a_lan_that_the_hub_has_no_route_to(tunnel, doctor):
    change(tunnel.hub, routes=["192.168.5.0/24"])
    assert f'Add "{LAN}"' in doctor(tunnel.site)[1]["FAIL traffic"]
    tunnel.site.host.run(NAT.replace("world", "smate0"))
    wait_for_answer(tunnel.lan, WORLD)
    assert doctor(tunnel.site)[0] == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"addresses": ["10.99.0.1/30"]}, "both ends have the address 10.99.0.1"),
        (
            {"addresses": ["10.99.1.2/30"], "routes": []},
            "this end has 10.99.1.2/30, but the site has 10.99.0.1/30",
        ),
        ({"routes": [LAN, "0.0.0.0/0"]}, "each end routes 0.0.0.0/0 to the other"),
    ],
)
def test_files_that_do_not_match(tunnel, doctor, keys, cause):
    change(tunnel.hub, **keys)
    assert cause in doctor(tunnel.hub)[1]["FAIL traffic"]


def test_a_file_or_a_key_that_was_changed_and_not_reloaded(tunnel, doctor):
    tunnel.site.config["tunnel"]["routes"] = ["0.0.0.0/0", "fd60::/64"]
    findings = doctor(tunnel.site)[1]
    assert "in tunnel.routes" in findings["FAIL file"] and "SIGHUP" in findings["FAIL file"]
    change(tunnel.hub, listen=["0.0.0.0:500"])
    assert "Restart" in doctor(tunnel.hub)[1]["FAIL file"]
    key = tunnel.key_file.read_text()
    write_key(tunnel.key_file)
    assert "tunnel.key_file" in doctor(tunnel.hub)[1]["FAIL file"]
    tunnel.key_file.write_text(key)


def test_another_vpn_that_takes_the_traffic_and_ipv6_that_goes_round(tunnel, doctor):
    host = tunnel.site.host
    host.run("ip route add 128.0.0.0/1 via 10.1.1.1 table 9; ip rule add table 9 priority 1")
    host.run("ip address add 2001:db8:50::1/64 dev lan0")
    findings = doctor(tunnel.site)[1]
    host.run("ip rule del table 9 priority 1; ip address del 2001:db8:50::1/64 dev lan0")
    assert "0.0.0.0/0 leaves by dsl, outside the tunnel" in findings["FAIL routes"]
    assert "IPv6 of 2001:db8:50::/64 is not protected" in findings["WARN routes"]


def test_swapped_files_are_named(tunnel, doctor, tmp_path, monkeypatch):
    monkeypatch.setattr("smated.cli.doctor.probe.VOLLEY_SECONDS", 0.05)  # no answer is due
    write_key(tmp_path / "tunnel.key")
    for end, other, verdict in ((tunnel.site, tunnel.hub, "FAIL"), (tunnel.hub, tunnel.site, "WARN")):
        config = {name: table for name, table in end.config.items() if name != "monitor"}
        assert "were swapped" in doctor(Daemon(other.host, tmp_path, config))[1][f"{verdict} file"]


def test_with_no_file_it_takes_what_runs_and_says_what_a_reboot_would_lose(
    tunnel, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(files, "UNIT_DIRECTORY", tunnel.hub.file.parent)
    monkeypatch.setattr(files, "UNITS", tmp_path)
    monkeypatch.setattr(files, "BOOTED_BY_SYSTEMD", tmp_path)
    monkeypatch.setattr("smated.cli.sysctl.FOLDERS", [tmp_path])
    monkeypatch.setattr(files, "find_sockets", list)
    assert main(["doctor"]) == 2
    assert "name one of" in capsys.readouterr().err

    monkeypatch.setattr(files, "find_sockets", lambda: [tunnel.hub.socket])
    (tmp_path / "10-on.conf").write_text("net.ipv4.ip_forward = 1\n")
    (tmp_path / "20-off.conf").write_text("net.ipv4.ip_forward = 0\n#net.ipv4.ip_forward=1\n")
    assert tunnel.hub.host.call(main, ["doctor"]) == 0
    said = capsys.readouterr().out
    assert said.startswith(f"{tunnel.hub.file}\n") and "systemctl enable smated@hub" in said
    assert "turns it on after a reboot" in said

    (tmp_path / "20-off.conf").unlink()
    (tmp_path / "multi-user.target.wants").mkdir()
    os.symlink("elsewhere", tmp_path / "multi-user.target.wants/smated@hub.service")
    assert tunnel.hub.host.call(main, ["doctor"]) == 0
    assert "reboot" not in capsys.readouterr().out
