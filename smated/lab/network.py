"""A site and a hub, joined by links and to nothing else.

    site                 link number N                  hub, HUB_ADDRESS on its loopback
    NAME 10.1.N.2 ------ 10.1.N.1    10.2.N.1 --------- 10.2.N.2 NAME
         fd01:N::2       fd01:N::1   fd02:N::1          fd02:N::2

Both ends name their interface after the link. The site has a default route over each.
"""

import json
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from smated.lab.conditions import Conditions
from smated.lab.host import Host
from smated.lab.link import Exits, Link

HUB_ADDRESS = "203.0.113.1"
HUB_ADDRESS_V6 = "2001:db8::1"
EXITS: Exits = {"up": "to-hub", "down": "to-site"}
HAS_IPV6 = Path("/proc/sys/net/ipv6").exists()

# The same both ways, or up and then down. None is bare veth, which is fast but cannot be impaired.
LinkPlan = Conditions | tuple[Conditions, Conditions] | None


class Network:
    def __init__(self, plan: Mapping[str, LinkPlan], seed: int = 0) -> None:
        self._plan = plan
        self._seed = seed
        self._cleanup = ExitStack()
        self.routers: dict[str, Host] = {}  # one for every link
        self.links: dict[str, Link] = {}  # those that can be impaired

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def add_host(self, name: str) -> Host:
        """A forwarding host with no cables yet, which ends with the network."""
        host = self._cleanup.enter_context(Host(name))
        host.sysctl("ipv4/ip_forward", 1)
        for interfaces in ("all", "default"):
            host.sysctl(f"ipv4/conf/{interfaces}/rp_filter", 0)  # else inherited from the machine
            if HAS_IPV6:
                host.sysctl(f"ipv6/conf/{interfaces}/accept_dad", 0)
                host.sysctl(f"ipv6/conf/{interfaces}/forwarding", 1)
        return host

    def _build(self) -> None:
        self.directory = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="smated-")))
        self.site = self.add_host("site")
        self.hub = self.add_host("hub")
        self.hub.run(f"ip address add {HUB_ADDRESS} dev lo")
        if HAS_IPV6:
            self.hub.run(f"ip address add {HUB_ADDRESS_V6} dev lo")
        for number, (name, plan) in enumerate(self._plan.items(), 1):
            router = self.routers[name] = self.add_host(name)
            self.site.join(name, router, EXITS["down"])
            self.hub.join(name, router, EXITS["up"])
            self._address(name, number, f"10.1.{number}.", f"10.2.{number}.", 24)
            if HAS_IPV6:
                self._address(name, number, f"fd01:{number}::", f"fd02:{number}::", 64)
            if plan is not None:
                self._impair(name, *(plan if isinstance(plan, tuple) else (plan, plan)))
                if self.links[name].engine == "netem":
                    _pin_neighbours(router, EXITS["down"], self.site, name, f"10.1.{number}.")
                    _pin_neighbours(router, EXITS["up"], self.hub, name, f"10.2.{number}.")

    def _address(self, name: str, number: int, near: str, far: str, prefix: int) -> None:
        self.routers[name].run(f"""
            ip address add {near}1/{prefix} dev {EXITS["down"]}
            ip address add {far}1/{prefix} dev {EXITS["up"]}
            ip route add default via {far}2
        """)
        self.site.run(f"""
            ip address add {near}2/{prefix} dev {name}
            ip route add default via {near}1 metric {100 * number}
        """)
        self.hub.run(f"ip address add {far}2/{prefix} dev {name}; ip route add {near}0/{prefix} via {far}1")

    def _impair(self, name: str, up: Conditions, down: Conditions) -> None:
        for end in (self.site, self.hub):
            send_singly(end, name)
        self.links[name] = Link(self.routers[name], EXITS, self._seed)
        self.links[name].set(up, down)


def _pin_neighbours(router: Host, port: str, end: Host, interface: str, network: str) -> None:
    """ARP has no checksum, so one packet that netem corrupts would cut the link for many seconds."""
    sides = ((router, port, f"{network}1"), (end, interface, f"{network}2"))
    for (host, device, _), (peer, peer_device, address) in (sides, sides[::-1]):
        (link,) = json.loads(peer.run(f"ip -json link show dev {peer_device}"))
        host.run(f"ip neighbour replace {address} lladdr {link['address']} dev {device} nud permanent")


def send_singly(host: Host, interface: str) -> None:
    """Split batches before they leave, as a wire does. veth carries them whole, to be dropped whole."""
    host.run(f"ip link set dev {interface} gso_max_segs 1")
