"""Each fault that `doctor` knows, made for real in namespaces."""

import re
import socket
import struct
from contextlib import suppress

import pytest

from smated.cli.doctor import probe
from smated.config.render import to_toml
from smated.config.sites import OWN_KEYS
from smated.lab import HUB_ADDRESS, Daemons, Network, wait_until
from smated.lab.daemons import PORT, Daemon, write_key
from tests.daemon.support import reload

DROP_UDP = (
    "nft 'table inet wall { chain through { type filter hook forward priority 0; meta l4proto udp drop; }; }'"
)
needs_nft = pytest.mark.programs("nft")


@pytest.fixture
def network():
    with Network({"dsl": None, "lte": None}) as network:
        yield network


def start(daemon):
    def serves():
        try:
            return daemon.metrics()
        except ConnectionError:
            return None

    daemon.start()
    wait_until(serves, "the daemon to start")


@pytest.mark.root
@needs_nft
def test_a_healthy_tunnel_and_then_one_blocked_link(network, doctor):
    with Daemons(network) as daemons:
        for daemon in (daemons.site, daemons.hub):
            assert "hosts = []" in doctor(daemon)[1]["WARN page"]
            daemon.config["monitor"]["hosts"] = []
            reload(daemon)
            status, findings = doctor(daemon)
            # What the daemon measures of the paths depends on how busy this machine is.
            steady = [name for name in findings if name.split()[1] not in ("verdict", "protect")]
            assert (status, {name.split()[0] for name in steady}) == (0, {"OK"})
            assert "up, with a round trip" in findings["OK path dsl"]
        network.routers["lte"].run(DROP_UDP)
        for daemon in (daemons.site, daemons.hub):
            daemon.wait_for_path("lte", up=False)
        status, findings = doctor(daemons.site)
        assert status == 1 and "the key is right" in findings["FAIL path lte"]
        assert f'add remote_tcp = "{HUB_ADDRESS}:443"' in findings["FAIL path lte"]
        assert "needs 2 healthy paths" in findings["WARN protect"]
        assert "at the site" in doctor(daemons.hub)[1]["FAIL path lte"]


@pytest.mark.root
@needs_nft
def test_a_link_that_passes_only_tcp(network, doctor):
    network.routers["lte"].run(DROP_UDP)
    daemons = Daemons(network, paths={"lte": {"remote_tcp": f"{HUB_ADDRESS}:443"}})
    assert "tunnel.listen_tcp" in doctor(daemons.site)[1]["FAIL path lte"]
    daemons.hub.config["tunnel"]["listen_tcp"] = ["0.0.0.0:443"]
    start(daemons.hub)
    assert "runs over TCP" in doctor(daemons.site)[1]["WARN path lte"]
    daemons.site.start()
    for daemon in (daemons.site, daemons.hub):
        daemon.wait_for_path("lte")
    assert "runs over TCP" in doctor(daemons.site)[1]["WARN path lte"]
    assert "up over TCP" in doctor(daemons.hub)[1]["OK path lte"]


@pytest.mark.root
@needs_nft
def test_a_link_that_rejects_udp_gets_the_advice_too(network, doctor):
    network.routers["lte"].run(DROP_UDP.replace("drop", "reject"))
    daemons = Daemons(network)
    start(daemons.hub)
    assert "add remote_tcp" in doctor(daemons.site)[1]["FAIL path lte"]


@pytest.mark.root
def test_a_hub_whose_file_has_gained_sites_needs_a_restart(network, doctor, monkeypatch):
    hub = Daemons(network).hub
    monkeypatch.setattr("smated.cli.doctor.daemon.RUNTIME_DIRECTORY", network.directory)
    (network.directory / "smate0").mkdir()
    hub.config["monitor"]["socket"] = str(network.directory / "smate0/control.sock")
    start(hub)
    own = {key: hub.config["tunnel"].pop(key) for key in OWN_KEYS if key in hub.config["tunnel"]}
    hub.config["site"] = [{"name": "office", "device": "smate0", **own}]
    hub.config["monitor"]["socket"] = str(network.directory / "elsewhere.sock")
    assert "Restart it" in doctor(hub)[1]["FAIL daemon"]


@pytest.mark.root
def test_two_sites_with_one_key(network, doctor):
    with Daemons(network) as daemons:
        tunnel = {"device": "twin", "addresses": ["10.98.0.1/30"], "key_file": daemons.key_file.name}
        config = {"tunnel": tunnel, "path": daemons.site.config["path"]}
        twin = Daemon(network.site, network.directory, config, "twin")
        del twin.config["monitor"]["metrics"]
        twin.start()
        wait_until(lambda: "the hub refuses this site" in twin.log() + daemons.site.log(), "the refusal")
        assert "same key" in doctor(daemons.hub)[1]["WARN key"]
        # Which of them is refused is no matter here, and a long pause of the machine could change it.
        assert any("FAIL key" in doctor(site)[1] for site in (twin, daemons.site))


@pytest.mark.root
def test_a_handshake_tells_a_stopped_hub_from_a_right_key_and_a_wrong_one(network, doctor, monkeypatch):
    daemons = Daemons(network)
    findings = doctor(daemons.site)[1]
    assert f"smated run {daemons.site.file}" in findings["FAIL daemon"]
    assert "refuses UDP" in findings["FAIL path dsl"]

    start(daemons.hub)
    assert "has the same key" in doctor(daemons.site)[1]["OK path lte"]
    assert f"open UDP port {PORT}" in doctor(daemons.hub)[1]["FAIL site"]

    write_key(daemons.key_file)
    monkeypatch.setattr(probe, "VOLLEY_SECONDS", 0.05)  # no answer is due
    assert "another key, or a firewall" in doctor(daemons.site)[1]["FAIL path dsl"]
    wait_until(lambda: daemons.hub.metric("smated_handshakes_total", result="rejected"), "a rejection")
    assert "came with another key" in doctor(daemons.hub)[1]["FAIL site"]


@pytest.mark.root
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("ip link delete lte", "there is no interface lte"),
        ("ip link set lte down", "is down"),
        ("ip address flush dev lte", "has no address"),
        ("ip route delete default dev lte", f"has no route to {HUB_ADDRESS}"),
    ],
)
def test_a_broken_uplink(network, doctor, damage, cause):
    network.site.run(damage)
    assert cause in doctor(Daemons(network).site)[1]["FAIL path lte"]


@pytest.mark.root
def test_a_name_that_does_not_resolve(network, doctor):
    network.site.run("ip link delete dsl; ip link delete lte")  # so that the query goes nowhere
    daemons = Daemons(network, paths={"dsl": {"remote": "hub.invalid:7447"}})
    assert "cannot resolve hub.invalid" in doctor(daemons.site)[1]["FAIL path dsl"]


@pytest.mark.root
@pytest.mark.parametrize(
    ("prefix", "remedy"),
    [
        (["setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin"], "CAP_NET_ADMIN"),
        (
            ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "-"],
            "modprobe tun",
        ),
    ],
    ids=["no privilege", "no device"],
)
def test_what_keeps_a_device_from_being_made(network, smated, prefix, remedy):
    hub = Daemons(network).hub
    hub.file.write_text(to_toml(hub.config))
    assert re.search(
        f"FAIL +TUN: .*{remedy}", smated("doctor", hub.file, host=hub.host, prefix=prefix).stdout
    )


@pytest.mark.root
def test_a_port_device_or_address_that_a_hub_cannot_have(network, doctor):
    hub = Daemons(network).hub
    network.hub.run("ip tuntap add smate0 mode tun")
    with network.hub.socket(socket.AF_INET) as squatter:
        squatter.bind(("0.0.0.0", PORT))
        findings = doctor(hub)[1]
    assert "in use" in findings["FAIL listen"] and "exists already" in findings["FAIL device"]
    hub.config["tunnel"]["listen"] = ["192.0.2.77:7447"]
    assert "no interface has the address" in doctor(hub)[1]["FAIL listen"]


@pytest.mark.root
@pytest.mark.programs("nft", "sysctl")
def test_the_remedies_for_forwarding_and_rp_filter_work_as_printed(network, doctor):
    hub = Daemons(network, routes=["192.168.50.0/24"]).hub
    network.hub.run("ip route add default via 10.2.1.1")
    network.hub.sysctl("ipv4/ip_forward", 0)
    network.hub.sysctl("ipv4/conf/all/rp_filter", 1)
    findings = doctor(hub)[1]
    for name in ("FAIL forwarding", "WARN rp_filter"):
        network.hub.run(findings[name].splitlines()[-1])
    assert {"OK forwarding", "OK rp_filter"} <= set(doctor(hub)[1])


@pytest.mark.root
@pytest.mark.programs("nft", "sysctl")
def test_the_remedy_for_ipv6_keeps_an_advertised_default_route(network, doctor):
    hub = Daemons(network, routes=["fd50::/64", "fd50::/56"]).hub
    network.hub.sysctl("ipv6/conf/all/forwarding", 0)
    network.hub.run("ip link set lte down; ip link set lte name lte.7 up")
    with network.routers["lte"].call(socket.socket, socket.AF_INET6, socket.SOCK_RAW, 58) as router:
        router.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        everyone = ("ff02::1", 0, 0, network.routers["lte"].call(socket.if_nametoindex, "to-hub"))

        def advertise():
            with suppress(OSError):  # until the link has its address
                router.sendto(struct.pack("!BBHBBH8x", 134, 0, 0, 64, 0, 1800), everyone)  # RFC 4861, 4.2
            return network.hub.run("ip -6 route show default")

        wait_until(advertise, "a default route")
    network.hub.run("ip address add fd02:2::2/64 dev lte.7")
    findings = doctor(hub)[1]
    network.hub.run(findings["FAIL forwarding"].splitlines()[-1])
    assert "dev lte.7 proto ra" in network.hub.run("ip -6 route show default")
    assert "OK forwarding" in doctor(hub)[1]


@pytest.mark.root
def test_paths_that_share_a_modem_draw_a_warning(network, doctor, monkeypatch):
    site = Daemons(network, paths={"lte": {"interface": None, "source": "10.1.1.3"}}).site
    network.site.run("ip address add 10.1.1.3/24 dev dsl")
    assert "dsl and lte leave by dsl and the gateway 10.1.1.1" in doctor(site)[1]["WARN gateways"]
    network.site.run("ip route add default via 10.1.1.9 table 7; ip rule add from 10.1.1.3 table 7")
    monkeypatch.setattr(probe, "VOLLEY_SECONDS", 0.05)  # no answer is due
    assert "WARN gateways" not in doctor(site)[1]


@pytest.mark.root
def test_forwarding_matters_at_a_site_only_if_it_has_a_lan(network, doctor):
    site = Daemons(network, routes=["192.168.60.0/24"]).site
    network.site.sysctl("ipv4/ip_forward", 0)
    assert "WARN forwarding" in doctor(site)[1]
    network.site.join("lan", network.add_host("laptop"), "eth0")
    network.site.run("ip address add 192.168.60.1/24 dev lan")
    findings = doctor(site)[1]
    assert "FAIL forwarding" in findings
    assert "192.168.60.0/24 is also reached by lan" in findings["WARN routes"]


@pytest.mark.root
def test_a_path_that_is_off_for_its_allowance_is_no_failure(network, doctor):
    daemons = Daemons(network, protect=0, paths={"lte": {"allowance": "1kB", "when_spent": "off"}})
    start(daemons.hub)
    start(daemons.site)
    daemons.site.wait_for_path("dsl")
    wait_until(lambda: "has spent its allowance" in daemons.site.log(), "the SIM to be spent")
    status, findings = doctor(daemons.site)
    assert status == 0 and "allowance is spent until" in findings["WARN path lte"]
