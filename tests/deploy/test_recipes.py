"""The README's route on two new machines, then docs/recipes.md, word for word. Each adds to the last."""

import re
import socket

import pytest

from smated.lab import INNER_HUB, Stream, wait_until
from tests.daemon.support import add_lan, answers, cut, heal, wait_for_answer, wait_for_tunnel
from tests.deploy.routers import fresh_routers, status

pytestmark = [pytest.mark.root, pytest.mark.programs("systemd-nspawn", "dpkg-deb", "nft", "ping", "ps")]

HUBS_PUBLIC, FAR_HOST, BYPASSED_HOST = "198.51.100.1", "198.51.100.9", "198.51.100.80"
LAN_HOST, BYPASSING_DEVICE = "192.168.50.2", "192.168.50.7"
FORGET = "echo 0 >/proc/sys/net/ipv4/ip_forward; nft flush ruleset"  # as a kernel does when it boots


@pytest.fixture(scope="module")
def machines(debian_root, deb):
    with fresh_routers(debian_root, {deb.parent: "/root/smated"}) as routers:
        network = routers.network
        routers.lan, routers.world = add_lan(network), network.add_host("world")
        routers.lan.run(f"ip address add {BYPASSING_DEVICE}/24 dev eth0")
        network.hub.join("world", routers.world, "eth0")
        network.hub.run(f"ip address add {HUBS_PUBLIC}/24 dev world")
        routers.world.run(f"""
            ip address add {FAR_HOST}/24 dev eth0; ip address add {BYPASSED_HOST}/24 dev eth0
            ip route add 10.1.0.0/16 via {HUBS_PUBLIC}  # the uplinks' addresses, and not the LAN's
        """)
        network.hub.run(f"ip route add default via {FAR_HOST}")
        yield routers


@pytest.fixture(scope="module")
def routers(machines):
    """With the tunnel of docs/deployment.md, in place of the README's."""
    if machines.hub.file("/etc/smated/hub.toml").exists():
        machines.site.run("systemctl disable --now smated@shop; rm /etc/smated/*")
        machines.hub.run(
            "systemctl disable --now smated@hub; smated guard --off /etc/smated/hub.toml; rm /etc/smated/*"
        )
    else:
        machines.follow("install", "The Debian package")
    machines.follow("deployment", "Start a tunnel")
    machines.follow("deployment", "Forwarding")
    return machines


def seen_as(client, source, destination, server, port):
    """Connect, and return the address that the server sees."""
    with server.socket(kind=socket.SOCK_STREAM) as listener, client.socket(kind=socket.SOCK_STREAM) as caller:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", port))
        listener.listen()
        listener.settimeout(30)
        caller.settimeout(30)
        caller.bind((source, 0))
        caller.connect(destination)
        connection, (address, _) = listener.accept()
        connection.close()
        return address


def test_the_readmes_route_puts_a_lan_on_the_internet_and_outlasts_a_reboot(machines):
    def check():
        wait_for_answer(machines.lan, FAR_HOST)
        assert seen_as(machines.lan, LAN_HOST, (FAR_HOST, 80), machines.world, 80) == HUBS_PUBLIC
        wait_until(lambda: "up on 2 of 2 paths" in machines.site.run("smated status"), "both paths")
        for machine in both:
            report = machine.run("smated doctor")  # which fails if it finds a fault
            assert "OK    traffic" in report or "OK    site shop, traffic" in report
            assert "reboot" not in report and "WARN  NAT" not in report

    both = (machines.hub, machines.site)
    for machine in both:
        machine.host.run(FORGET)
    printed = machines.follow(
        "../README", "On two routers", paste=lambda text: re.search("smated-invit.*", text)[0]
    )
    assert "Next, run:\n     systemctl enable --now smated@shop\n" in printed
    check()
    assert "smated_guard" in machines.site.run("nft list tables")  # the unit lets the daemon make it
    for machine in both:
        machine.reboot(while_off=FORGET)
    check()


def test_a_public_port_reaches_a_host_at_the_site(routers):
    routers.follow("recipes", "Forward a public port to a host at the site")
    assert seen_as(routers.world, FAR_HOST, (HUBS_PUBLIC, 8443), routers.lan, 443) == INNER_HUB


def test_a_device_and_a_destination_bypass_the_tunnel_and_nothing_else_does(routers):
    def sources():
        flows = [(LAN_HOST, FAR_HOST), (BYPASSING_DEVICE, FAR_HOST), (LAN_HOST, BYPASSED_HOST)]
        return [seen_as(routers.lan, source, (far, 80), routers.world, 80) for source, far in flows]

    routers.follow("deployment", "All traffic through the hub")
    wait_for_answer(routers.lan, FAR_HOST)
    assert sources() == [HUBS_PUBLIC] * 3
    routers.follow("recipes", "Let a device or a destination bypass the tunnel")
    assert sources() == [HUBS_PUBLIC, "10.1.1.2", "10.1.1.2"]


def test_full_ethernet_frames_cross_a_bridge(routers):
    network = routers.network
    near, far = network.add_host("near"), network.add_host("far")
    for number, (router, host) in enumerate(((network.site, near), (network.hub, far)), 1):
        router.join("eth2", host, "eth0")
        host.run(f"ip address add 172.16.0.{number}/24 dev eth0")
    assert not answers(near, "172.16.0.2")
    routers.follow("recipes", "Bridge Ethernet with VXLAN")
    for router in (network.site, network.hub):
        wait_until(lambda router=router: "mtu 1550" in router.run("ip link show smate0"), "the larger MTU")
    wait_for_answer(near, "172.16.0.2", "-M do -s 1472")


def test_a_failed_link_and_its_return_are_noticed(routers):
    def wait_for_notice(text):
        def latest():
            lines = routers.site.run("journalctl --output cat --identifier link-notices").splitlines()
            return [line for line in lines if "lte" in line][-1:]

        wait_until(lambda: any(line.startswith(text) for line in latest()), repr(text))

    routers.follow("recipes", "Get a notice when a link fails")
    cut(routers.network.routers["lte"])
    wait_for_notice("smate0: lte is down")
    heal(routers.network.routers["lte"])
    wait_for_notice("smate0: lte is up after")


def test_a_video_feed_gets_its_class_and_outlasts_a_cut(routers):
    def video(machine, field):
        return sum(each[field] for each in status(machine)["classes"] if each["name"] == "video")

    network = routers.network
    routers.follow("recipes", "Carry a live video feed")
    wait_until(lambda: video(routers.site, "protect_in_force") == 1, "the class to be protected")
    with Stream(
        routers.lan, network.hub, INNER_HUB, rate=100, flows=1, sizes=[1316], port=9000, linger=10
    ) as feed:
        feed.wait_for(50)
        cut(network.routers["dsl"])
        feed.wait_for(100)
    assert feed.tally.intact, feed.tally
    assert video(routers.hub, "packets_received") == feed.tally.sent
    heal(network.routers["dsl"])
    wait_for_tunnel(network)
