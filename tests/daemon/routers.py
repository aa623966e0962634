"""What the tests of a router's own set-up share."""

import re
import socket

from smated.lab import Daemons, wait_until

FAR, FAR_V6 = "198.51.100.9", "2001:db8:9::9"
EVERYTHING = ["0.0.0.0/0", "::/0"]
LANS = ["192.168.50.0/24", "fd50::/64"]


def add_far_host(hub):
    hub.run(f"ip address add {FAR} dev lo; ip address add {FAR_V6} dev lo")


def carrying(network, routes, **options):
    """Daemons between the LAN and the far host."""
    add_far_host(network.hub)
    daemons = Daemons(network, **options)
    daemons.site.config["tunnel"]["routes"] = routes
    daemons.hub.config["tunnel"]["routes"] = LANS
    return daemons


def count_clear(network):
    """Gives a function that says how many packets for the far host the links have seen and dropped."""
    rules = f"ip daddr {FAR} counter drop; ip6 daddr {FAR_V6} counter drop;"
    for router in network.routers.values():
        router.run(
            f"nft 'table inet spy {{ chain in {{ type filter hook prerouting priority 0; {rules} }}; }}'"
        )

    def count():
        listings = "".join(router.run("nft list table inet spy") for router in network.routers.values())
        return sum(map(int, re.findall(r"packets (\d+)", listings)))

    return count


def send_far(host):
    """One datagram of each IP version. On bare links it has gone as far as it can when this returns."""
    for family, address in ((socket.AF_INET, FAR), (socket.AF_INET6, FAR_V6)):
        with host.socket(family) as udp:
            udp.sendto(b"secret", (address, 9))


def wait_for_arp_answer(router, address):
    """To this modem's own request, which an entry that it has learnt from the site's would hide."""

    def answered():
        router.run("ip neighbour flush dev to-site")
        with router.socket() as udp:
            udp.sendto(b"", (address, 9))
        return "REACHABLE" in router.run(f"ip neighbour show {address} dev to-site")

    wait_until(answered, f"the site to answer {router.name}'s ARP request")


def wait_for_route(host, address, device):
    def taken():
        return f"dev {device} " in host.run(f"ip route get {address}", check=False)

    wait_until(taken, f"{address} to be routed by {device} at the {host.name}")
