"""A link is a router with two interfaces that impairs what it forwards, by netem or by the emulator."""

import json
import subprocess
import sys
from dataclasses import asdict, replace
from socket import IPPROTO_UDP
from typing import Any, Literal

from smated.lab.conditions import DIRECTIONS, ETHERNET_MTU, Conditions, Direction
from smated.lab.host import Host, LabError

Engine = Literal["netem", "emulator"]
Exits = dict[Direction, str]  # the interface by which each direction leaves the router

ETHERNET_HEADER = 14
UDP_CHECKSUM_OFFSET = 26  # from the start of an IPv4 header
UNLIMITED_RATE = 10e9
BURST_SECONDS = 0.001  # a token bucket any smaller loses rate to late timers
QUEUE_PACKETS = 32_767  # the most that newer kernels allow, so that only `Conditions.buffer` overflows
FIRST_TABLE = 100


class Link:
    def __init__(self, router: Host, exits: Exits, seed: int = 0) -> None:
        self.router = router
        self.conditions = dict.fromkeys(DIRECTIONS, Conditions())
        self.engine: Engine = "netem" if _has_netem(router) else "emulator"
        self._engine = _Netem(router, exits) if self.engine == "netem" else _Emulator(router, exits, seed)

    def set(self, up: Conditions, down: Conditions) -> None:
        self.conditions = {"up": up, "down": down}
        for direction, conditions in self.conditions.items():
            self._engine.apply(direction, conditions)

    def change(self, direction: Direction | None = None, **changes: Any) -> None:
        """Change some of the `Conditions`, both ways unless a direction is given."""
        up, down = (
            replace(conditions, **changes) if direction in (each, None) else conditions
            for each, conditions in self.conditions.items()
        )
        self.set(up, down)


def _has_netem(router: Host) -> bool:
    try:
        router.run("tc qdisc add dev lo root handle 1: netem; tc qdisc del dev lo root")
    except LabError:
        return False
    return True


class _Netem:
    """netem delays, drops and corrupts. A token bucket beneath it sets the rate, the buffer and the MTU."""

    def __init__(self, router: Host, exits: Exits) -> None:
        self._router = router
        self._exits = exits
        # Clear IPv4 UDP checksums, so that corruption reaches the receiver as tampering would.
        # A kernel that lacks these actions discards corrupted packets instead.
        for interface in exits.values():
            script = f"""
                tc qdisc add dev {interface} clsact
                tc filter add dev {interface} egress protocol ip u32 match ip protocol {IPPROTO_UDP} 0xff \
                    action csum udp pipe action pedit munge offset {UDP_CHECKSUM_OFFSET} u16 set 0
            """
            router.run(script, check=False)

    def apply(self, direction: Direction, link: Conditions) -> None:
        rate = link.rate or UNLIMITED_RATE
        frame = link.mtu + ETHERNET_HEADER
        # The bucket drops whatever is larger than itself.
        bucket = frame if link.mtu < ETHERNET_MTU else max(2 * frame, rate / 8 * BURST_SECONDS)
        backlog = max(rate / 8 * link.buffer, frame)
        replace_qdisc = f"tc qdisc replace dev {self._exits[direction]}"
        # Given any rate, netem keeps packets in order under jitter.
        self._router.run(f"""
            {replace_qdisc} root handle 1: netem limit {QUEUE_PACKETS} rate {UNLIMITED_RATE:.0f}bit \
                delay {link.delay:f}s {link.jitter:f}s \
                loss {1 if link.cut else link.loss:%} corrupt {link.corruption:%}
            {replace_qdisc} parent 1: handle 2: tbf rate {rate:.0f}bit burst {bucket:.0f} limit {backlog:.0f}
        """)


class _Emulator:
    """Each direction makes a detour through a TUN device of that name, which the emulator holds."""

    def __init__(self, router: Host, exits: Exits, seed: int) -> None:
        self._name = router.name
        command = (sys.executable, "-P", "-m", "smated.lab.emulator", f"{seed}{router.name}", *DIRECTIONS)
        self._process = router.spawn(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.apply("up", Conditions())  # its answer shows that the devices exist
        entrances = {"up": exits["down"], "down": exits["up"]}
        for table, (device, entrance) in enumerate(entrances.items(), FIRST_TABLE):
            router.run(f"""
                ip link set dev {device} txqueuelen {QUEUE_PACKETS} up
                ip route add default dev {device} table {table}
                ip rule add iif {entrance} table {table}
                if [ "$(cat /proc/sys/net/ipv6/conf/all/forwarding)" = 1 ]; then
                    ip -6 route add default dev {device} table {table}
                    ip -6 rule add iif {entrance} table {table}
                fi
            """)

    def apply(self, direction: Direction, link: Conditions) -> None:
        assert self._process.stdin and self._process.stdout
        order = {"device": direction, "conditions": asdict(link)}
        print(json.dumps(order), file=self._process.stdin, flush=True)
        if not self._process.stdout.readline():
            raise LabError(f"the emulator of link {self._name} has stopped")
