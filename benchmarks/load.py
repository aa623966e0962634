"""Traffic that fills a tunnel: one TCP flow, or small UDP packets."""

import contextlib
import json
import socket
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.contenders import QUIET, Running
from benchmarks.report import Figures
from smated.lab import Host, LabError, Network, wait_until
from smated.lab.host import PATIENCE

UDP_SEGMENT = 103
IP_AND_UDP_HEADERS = 28
FIRST_PORT = 20000
TICK = 0.0005  # seconds between bursts: far fewer packets than a TUN device's queue holds


def bare_network(links: int) -> Network:
    return Network({f"wan{number}": None for number in range(1, links + 1)})


def per_second(read: Callable[[], Figures], wait: Callable[[], object]) -> Figures:
    """How fast some counters grow during `wait`."""
    before, start = read(), time.monotonic()
    wait()
    after, end = read(), time.monotonic()
    return {name: (after[name] - before[name]) / (end - start) for name in before}


class TcpFlow:
    """One CUBIC flow to the hub, from the site or `source`. The constructor waits out the warm-up."""

    def __init__(
        self, network: Network, via: Running, *, warm_up: int, seconds: int, source: Host | None = None
    ) -> None:
        network.hub.spawn(*via.wrapper, "iperf3", "--server", "--one-off", **QUIET)
        wait_until(lambda: network.hub.run("ss -Hltn sport = 5201"), "iperf3 to listen")
        command = f"iperf3 --json --client {via.address} --congestion cubic --omit {warm_up} --time {seconds}"
        self._client = (source or network.site).spawn(*via.wrapper, *command.split(), stdout=subprocess.PIPE)
        self._seconds = seconds
        time.sleep(warm_up)

    def rates(self, read: Callable[[], Figures]) -> Figures:
        """Call at once: watches some counters for the rest of the flow."""
        return per_second(read, lambda: time.sleep(self._seconds))

    def goodput(self) -> float:
        """Bits of payload per second, at the receiver."""
        outcome = json.loads(self._client.communicate(timeout=PATIENCE)[0])
        if "error" in outcome:
            raise LabError(f"iperf3 failed: {outcome['error']}")
        return float(outcome["end"]["sum_received"]["bits_per_second"])


@dataclass
class UdpFlood:
    """Costs far less than any tunnel: the kernel cuts each send into `batch` packets, and counts arrivals."""

    network: Network
    via: Running
    size: int  # of each IP packet
    flows: int
    batch: int
    offered: int = 0

    def __post_init__(self) -> None:
        rule = f"ip daddr {self.via.address} udp dport {FIRST_PORT}-{FIRST_PORT + self.flows} counter drop"
        self.network.hub.run(
            f"nft 'table ip sink {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}'"
        )

    def run(self, rate: float, seconds: float) -> Figures:
        """Offer packets at that rate; give packets offered and delivered, and CPU time, per second."""
        return per_second(self._counters, lambda: self._send(self.network.site, rate, seconds))

    def _counters(self) -> Figures:
        delivered = self.network.hub.run("nft list table ip sink").partition("packets")[2].split()[0]
        return {"offered": self.offered, "delivered": int(delivered), "cpu": self.via.cpu_seconds()}

    def _send(self, host: Host, rate: float, seconds: float) -> None:
        payload = self.size - IP_AND_UDP_HEADERS
        packets, already = bytes(payload * self.batch), self.offered
        with host.socket() as source:
            source.setblocking(False)
            source.setsockopt(socket.SOL_UDP, UDP_SEGMENT, payload)
            start = time.monotonic()
            while (elapsed := time.monotonic() - start) < seconds:
                if self.offered - already > elapsed * rate:
                    time.sleep(TICK)
                    continue
                port = FIRST_PORT + self.offered // self.batch % self.flows
                with contextlib.suppress(BlockingIOError):
                    source.sendto(packets, (self.via.address, port))
                    self.offered += self.batch
