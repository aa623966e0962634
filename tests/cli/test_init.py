import stat
from ipaddress import ip_network

import pytest

from smated.cli.main import main
from smated.config import load
from smated.lab import HUB_ADDRESS, Host, Network, wait_until
from smated.lab.daemons import SMATED


def init(directory, words=""):
    return main(
        ["init", "--directory", str(directory), "--uplink", "wan1", "--uplink", "wan2", *words.split()]
    )


def test_the_two_files_match(tmp_path, capsys):
    words = "--hub hub.example.net:500 --site-network 192.168.50.0/24 --all-traffic --protect auto"
    assert init(tmp_path, f"{words} --name office --device office --subnet 10.7.0.4/30") == 0
    site, hub = load(tmp_path / "office.toml"), load(tmp_path / "office-hub.toml")
    assert (site.keys, site.device, site.warnings) == (hub.keys, hub.device, ())
    assert stat.S_IMODE((tmp_path / "office.key").stat().st_mode) == 0o600
    assert [str(end.addresses[0]) for end in (site, hub)] == ["10.7.0.5/30", "10.7.0.6/30"]
    assert {path.remote.port for path in site.paths} == {each.port for each in hub.listen} == {500}
    assert (site.routes, hub.routes) == ((ip_network("0.0.0.0/0"),), (ip_network("192.168.50.0/24"),))
    assert (site.policy.protect, hub.policy) == ("auto", None)
    steps = capsys.readouterr().out
    for step in (
        "UDP port 500",
        "smated@office-hub",
        "ip_forward=1",
        "NAT",
        "ping -c 3 10.7.0.6",
        "when_stopped",
    ):
        assert step in steps


@pytest.mark.parametrize(("protect", "warns"), [("1", True), ("auto", False)])
def test_a_metered_uplink_that_is_paid_for_all_the_time_draws_a_warning(tmp_path, capsys, protect, warns):
    assert init(tmp_path, f"--metered wan2 --protect {protect}") == 0
    assert [path.settings.metered for path in load(tmp_path / "site.toml").paths] == [False, True]
    assert ("paid for all the time" in capsys.readouterr().err) == warns


def test_only_an_uplink_can_be_metered(tmp_path, capsys):
    assert init(tmp_path, "--metered wwan0") != 0
    assert "--metered wwan0 is not one of the uplinks" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("hub", "remote", "listen"),
    [
        ("192.0.2.1", "192.0.2.1:7447", "0.0.0.0:7447"),
        ("2001:db8::1", "[2001:db8::1]:7447", "[::]:7447"),
        ("[2001:db8::1]:53", "[2001:db8::1]:53", "[::]:53"),
    ],
)
def test_the_hub_listens_where_the_site_dials(tmp_path, hub, remote, listen):
    init(tmp_path, f"--hub {hub}")
    assert str(load(tmp_path / "site.toml").paths[0].remote) == remote
    assert list(map(str, load(tmp_path / "hub.toml").listen)) == [listen]


def test_forwarding_lasts_and_the_hub_is_ready_before_the_site_starts(tmp_path, capsys):
    assert init(tmp_path, "--hub 192.0.2.1 --site-network 192.168.50.0/24 --all-traffic --nat") == 0
    steps = capsys.readouterr().out
    assert steps.index("/etc/sysctl.d/") < steps.index("smated@hub") < steps.index("smated@site")
    assert load(tmp_path / "hub.toml").nat and "NAT" not in steps
    assert "protect = 1: " in steps and "--protect auto" in steps


def test_without_a_hub_the_first_step_is_to_name_one(tmp_path, capsys):
    assert init(tmp_path) == 0
    assert "1. In site.toml, replace hub.invalid" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["site.toml", "hub.toml", "tunnel.key"])
def test_it_never_overwrites_and_writes_all_or_nothing(tmp_path, capsys, name):
    (tmp_path / name).write_text("precious")
    assert init(tmp_path) == 1
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    assert f"{name} exists" in capsys.readouterr().err


def test_options_that_clash_leave_no_files(tmp_path, capsys):
    assert init(tmp_path, "--hub 10.99.0.2") == 2
    assert "inside the tunnel" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", ["--protect 5", "--subnet 10.0.0.1/32", "--name a/b", "--hub hub:x"])
def test_a_wrong_option_is_named(tmp_path, capsys, words):
    with pytest.raises(SystemExit, match="2"):
        init(tmp_path, words)
    assert f"argument {words.split()[0]}: " in capsys.readouterr().err


@pytest.mark.root
def test_with_no_uplink_it_asks_for_one(tmp_path, smated):
    with Host("alone") as host:
        done = smated("init", host=host, cwd=tmp_path)
    assert done.returncode == 1 and "--uplink" in done.stderr


@pytest.mark.root
def test_it_finds_the_uplinks_and_its_files_give_a_tunnel(smated):
    with Network({"dsl": None, "lte": None}) as network:
        network.site.join("lan", network.add_host("laptop"), "eth0")
        network.site.run("ip address add 192.168.50.1/24 dev lan")
        assert smated("init", "--hub", HUB_ADDRESS, host=network.site, cwd=network.directory).returncode == 0
        assert [path.interface for path in load(network.directory / "site.toml").paths] == ["dsl", "lte"]
        for host in (network.hub, network.site):
            file = network.directory / f"{host.name}.toml"
            file.write_text(f'{file.read_text()}socket = "{host.name}.sock"\n')  # the two share one /run
            host.spawn(*SMATED, "run", file)
        wait_until(
            lambda: "1 received" in network.site.run("ping -c1 -W0.2 10.99.0.2", check=False), "a ping"
        )


@pytest.mark.root
def test_it_leaves_out_other_vpns_and_says_so(smated):
    with Network({"dsl": None, "lte": None, "mesh": None}) as network:
        network.site.run("""
            ip route del default dev lte; ip route add default via 10.1.2.1 table 7
            ip rule add from 10.1.2.2 table 7
            ip route del default dev mesh; ip route add default dev mesh table 52; ip rule add table 52
            ip tuntap add tun0 mode tun; ip link set tun0 up; ip address add 10.8.0.2/24 dev tun0
            ip route add default dev tun0 metric 50
        """)
        output = smated("init", "--hub", HUB_ADDRESS, host=network.site, cwd=network.directory).stdout
        assert {path.interface for path in load(network.directory / "site.toml").paths} == {"dsl", "lte"}
    assert "Left out mesh" in output and "table 52" in output and "Left out tun0" in output


@pytest.mark.root
@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("", None),
        ("--all-traffic --site-network 192.168.0.0/16", None),
        ("--site-network 192.168.50.0/24 --hub-network 192.168.0.0/16", None),
        ("--all-traffic", "add --site-network 192.168.50.0/24"),
        ("--hub-network 192.168.60.0/24", "add --site-network 192.168.50.0/24"),
        ("--uplink dsl --uplink tle", 'check --uplink: did you mean "lte"'),
        ("--uplink dsl,lte", "write --uplink dsl --uplink lte"),
        ("--uplink dsl --uplink lan0", "lan0 has no default route"),
        ("--site-network 192.168.50.0/24 --hub-network 192.168.50.0/24", "192.168.50.0/24 is at both ends"),
        ("--subnet 192.168.50.8/30", "has 192.168.50.0/24 on lan0; choose another with --subnet"),
        ("--site-network 10.99.0.0/24", "takes addresses from 10.99.0.0/24"),
        ("--site-network 192.168.5.0/24", "this host has no network 192.168.5.0/24"),
        ("--hub 192.168.50.1", "run this at the site"),
        ("--protect 2", "needs 3 paths"),
    ],
)  # fmt: skip
def test_it_warns_of_what_is_doubtful_and_still_writes(router, tmp_path, capsys, words, warning):
    assert router.call(main, ["init", "--directory", str(tmp_path), *words.split()]) == 0
    said = capsys.readouterr().err
    assert (warning in said and f"rm {tmp_path}/site.toml" in said) if warning else said == ""


def test_a_missing_key_is_to_be_copied(tmp_path, capsys):
    init(tmp_path)
    (tmp_path / "tunnel.key").unlink()
    capsys.readouterr()
    assert main(["check", str(tmp_path / "hub.toml")]) == 2
    said = capsys.readouterr().err
    assert "copy the other end's key file" in said and "smated init" not in said


def test_a_spare_hub_gets_its_own_device_key_and_subnet_and_the_same_routes(tmp_path, capsys):
    assert init(tmp_path, "--hub 192.0.2.1 --spare-hub 192.0.2.2:500 --all-traffic") == 0
    site, spare, hub = (load(tmp_path / f"{name}.toml") for name in ("site", "spare", "spare-hub"))
    assert (site.when_down, spare.when_down) == ("withdraw", "drop")
    assert site.routes == spare.routes and site.route_metric < spare.route_metric
    assert site.keys != spare.keys == hub.keys
    assert (spare.device, str(spare.addresses[0])) == ("smate1", "10.99.0.5/30")
    assert (str(spare.paths[0].remote), str(hub.listen[0])) == ("192.0.2.2:500", "0.0.0.0:500")
    assert "smated@spare-hub" in capsys.readouterr().out


@pytest.mark.parametrize(
    "words", ["192.0.2.1", "192.0.2.2 --subnet 255.255.255.252/30", "192.0.2.2 --name taken"]
)
def test_a_spare_that_cannot_be_written_leaves_no_files(tmp_path, words):
    (tmp_path / "taken-spare.key").touch()
    assert init(tmp_path, f"--hub 192.0.2.1 --spare-hub {words}")
    assert [file.name for file in tmp_path.iterdir()] == ["taken-spare.key"]
