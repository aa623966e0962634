"""Nothing leaves in clear, whoever removes the tunnel's rules and routes."""

import signal

import pytest

from smated.lab import Stream, wait_until
from smated.lab.daemons import SMATED
from tests.conftest import require_programs
from tests.daemon.routers import EVERYTHING, FAR, FAR_V6, carrying, count_clear, send_far
from tests.daemon.support import add_lan, make_private_mounts, routing, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

NETWORKD = "/lib/systemd/systemd-networkd"
EVERY_RULE = """
    for ip in 'ip -4' 'ip -6'; do
        $ip rule | grep fwmark | sed 's/:.*\\(fwmark [^ ]*\\).*/ \\1/; s/^/rule del priority /' | $ip -batch -
    done
"""
OUR_ROUTES = "ip -4 route flush table all protocol 147; ip -6 route flush table all protocol 147"
SWEEPS = (
    EVERY_RULE,
    OUR_ROUTES,
    f"nft flush ruleset; {OUR_ROUTES}; {EVERY_RULE}",
    "ip route flush table all dev smate0; ip -6 route flush table all protocol 147",
    "ip link set smate0 down",
)
CAPTURE = "ip -4 rule del lookup 1073743872; ip -6 rule del lookup 1073743872"
MAIN = "ip route del 198.51.100.0/24; ip route del 2001:db8:9::/48"
LATE_RULE = "ip -4 rule add from 192.0.2.1 table 7; ip -6 rule add from 2001:db8:7::1 table 7"


@pytest.mark.parametrize(
    ("routes", "set_up", "sweeps"),
    [
        (EVERYTHING, "", (CAPTURE, *SWEEPS)),
        (EVERYTHING, LATE_RULE, (CAPTURE, SWEEPS[2])),
        (["198.51.100.0/24", "2001:db8:9::/48"], "ip route add 198.51.0.0/16 via 10.1.1.1", (MAIN, *SWEEPS)),
    ],
    ids=["all traffic", "behind the operator's rules", "some networks"],
)
def test_nothing_leaks_however_long_the_repair_takes(network, routes, set_up, sweeps):
    lan, clear = add_lan(network), count_clear(network)
    network.site.run(set_up)
    before = routing(network.site)
    with carrying(network, routes) as daemons:
        for sweep in sweeps:
            for address in (FAR, FAR_V6):
                wait_for_answer(lan, address)
            wait_until(lambda: network.site.run("ip rule").count("unreachable") == 4, "the probe's last rule")
            daemons.site.process.send_signal(signal.SIGSTOP)
            network.site.run(sweep)
            send_far(lan)
            daemons.site.process.send_signal(signal.SIGCONT)
            assert clear() == 0, sweep
        wait_for_answer(lan, FAR)
        wait_for_answer(network.site, "10.99.0.2")
        wait_for_log(daemons.site, "another program removed")
    assert routing(network.site) == before
    assert network.site.run("nft list ruleset") == ""
    send_far(lan)
    wait_until(lambda: clear() == 2, "packets to take the plain uplinks again")


def test_the_operators_narrower_routes_are_no_leak(network):
    lan, clear = add_lan(network), count_clear(network)
    network.site.run(f"ip route add {FAR} via 10.1.1.1; ip route add {FAR_V6} via fd01:1::1")
    with carrying(network, ["198.51.100.0/24", "2001:db8:9::/48"]):
        send_far(lan)
        wait_until(lambda: clear() == 2, "packets to take those routes")


def test_systemd_networkd_costs_no_packet_when_a_modem_is_replugged(network):
    require_programs(NETWORKD)
    lan, clear, site = add_lan(network), count_clear(network), network.site
    make_private_mounts(site)
    site.run("""
        mount -t tmpfs none /run; mount -t tmpfs none /etc/systemd; mount -t sysfs -o ro none /sys
        mkdir /etc/systemd/network /run/systemd
    """)
    for number, name in enumerate(network.routers, 1):
        site.run(f"""
            ip -4 address flush dev {name}
            printf '[Match]\\nName={name}\\n[Network]\\nAddress=10.1.{number}.2/24\\nIPv6AcceptRA=no
                [Route]\\nGateway=10.1.{number}.1\\nMetric={number}\\n' >/etc/systemd/network/{name}.network
        """)
    site.spawn(NETWORKD)
    with carrying(network, ["0.0.0.0/0"]) as daemons:
        wait_for_answer(lan, FAR)
        with (
            Stream(lan, network.hub, FAR, linger=10) as forwarded,
            Stream(site, network.hub, FAR, linger=10) as own,
        ):
            site.run(f"ip link set lte netns {lan.id}")
            daemons.site.wait_for_path("lte", up=False)
            lan.run(f"ip link set lte netns {site.id}")
            daemons.site.wait_for_path("lte")
            wait_for_log(daemons.site, "another program removed")
            own.wait_for(40)
        assert (clear(), forwarded.tally.lost, own.tally.lost) == (0, 0, 0)

        doctor = " ".join([*SMATED, "doctor", str(daemons.site.file)])
        finding = site.run(doctor, check=False).partition("WARN  networkd: ")[2].splitlines()
        assert "ManageForeignRoutingPolicyRules" in finding[0]
        site.run(finding[2])
        assert "OK    networkd" in site.run(doctor, check=False)
