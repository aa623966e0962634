"""smated and its peers, each started on a lab network. The single-path tunnels take its first link."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Literal, Protocol

from benchmarks.report import PEERS
from smated.core.settings import Protect
from smated.lab import HUB_ADDRESS, INNER_HUB, INNER_SITE, Daemons, Network, wait_until
from smated.lab.daemons import PORT, on_engine
from smated.lab.host import resident_bytes

QUIET = {"stdout": DEVNULL, "stderr": DEVNULL}


@dataclass(frozen=True)
class Running:
    address: str  # of the hub, by way of the contender
    processes: tuple[Popen[str], ...] = ()
    wrapper: tuple[str, ...] = ()  # runs a TCP program over the contender
    daemons: Daemons | None = None

    def cpu_seconds(self) -> float:
        """User and system time, of both ends together."""
        threads = (
            file for each in self.processes for file in Path(f"/proc/{each.pid}/task").glob("*/schedstat")
        )
        return sum(int(file.read_text().split()[0]) for file in threads) / 1e9

    def shards_sent(self) -> dict[str, float]:
        """By the site, of each kind; a peer has none."""
        if not self.daemons:
            return {}
        metrics = self.daemons.site.metrics()
        return {kind: metrics.sum("smated_shards_sent_total", kind=kind) for kind in ("data", "parity")}

    def peak_mib(self) -> float:
        """Of the larger end."""
        return max(resident_bytes(each.pid, "VmHWM") for each in self.processes) / 2**20


class Contender(Protocol):
    @property
    def paths(self) -> int: ...

    def start(self, network: Network) -> AbstractContextManager[Running]: ...


@dataclass(frozen=True)
class Smated:
    paths: int
    protect: Protect
    engine: Literal["native", "python"] = "native"

    def __str__(self) -> str:
        return f"smated k={self.paths} t={self.protect}" + (" in Python" if self.engine == "python" else "")

    @contextmanager
    def start(self, network: Network) -> Iterator[Running]:
        daemons = Daemons(network, protect=self.protect)
        daemons.site.program = daemons.hub.program = on_engine(self.engine)
        with daemons:
            yield Running(INNER_HUB, (daemons.site.process, daemons.hub.process), daemons=daemons)


class WireguardGo:
    paths = 1

    def __str__(self) -> str:
        return "wireguard-go"

    @contextmanager
    def start(self, network: Network) -> Iterator[Running]:
        site, hub, folder = network.site, network.hub, network.directory
        processes = []
        for host in (site, hub):
            host.run(f"cd {folder}; umask 077; wg genkey | tee {host.name} | wg pubkey > {host.name}.pub")
        ends = ((site, INNER_SITE, hub, f"endpoint {HUB_ADDRESS}:{PORT}"), (hub, INNER_HUB, site, ""))
        for host, address, peer, endpoint in ends:
            device = f"wg{host.id}"  # also names a socket, which the whole machine sees
            processes.append(host.spawn(str(PEERS / "usr/bin/wireguard-go"), "--foreground", device, **QUIET))
            wait_until(Path(f"/var/run/wireguard/{device}.sock").exists, "wireguard-go to start")
            host.run(f"""
                cd {folder}
                wg set {device} private-key {host.name} listen-port {PORT} \
                    peer $(cat {peer.name}.pub) allowed-ips 0.0.0.0/0 {endpoint}
                ip address add {address}/30 dev {device}
                ip link set dev {device} up
            """)
        yield from _once_it_answers(network, processes)


class OpenVpn:
    paths = 1

    def __str__(self) -> str:
        return "OpenVPN"

    @contextmanager
    def start(self, network: Network) -> Iterator[Running]:
        pem = network.directory / "both-ends.pem"
        output = network.hub.run(f"""
            openssl req -x509 -newkey ed25519 -nodes -subj /CN=bench -keyout {pem}.key -out {pem}
            openssl x509 -noout -fingerprint -sha256 -in {pem}
        """)
        fingerprint = re.findall(r"=(\S+)", output)[0]
        common = f"""openvpn --dev tun --port {PORT} --fast-io --disable-dco --data-ciphers AES-256-GCM
            --cert {pem} --key {pem}.key --peer-fingerprint {fingerprint}"""
        hub = f"{common} --tls-server --dh none --local {HUB_ADDRESS} --ifconfig {INNER_HUB} {INNER_SITE}"
        site = f"{common} --tls-client --remote {HUB_ADDRESS} --ifconfig {INNER_SITE} {INNER_HUB}"
        processes = [network.hub.spawn(*hub.split(), **QUIET), network.site.spawn(*site.split(), **QUIET)]
        yield from _once_it_answers(network, processes)


@dataclass(frozen=True)
class Mptcp:
    """No tunnel: the kernel spreads one TCP connection over the links, and other traffic takes the first."""

    paths: int

    def __str__(self) -> str:
        return "kernel MPTCP"

    @contextmanager
    def start(self, network: Network) -> Iterator[Running]:
        for host in (network.site, network.hub):
            host.run(f"ip mptcp limits set subflows {self.paths}")
        for number, name in list(enumerate(network.routers, 1))[1:]:
            network.site.run(f"ip mptcp endpoint add 10.1.{number}.2 dev {name} subflow")
        yield Running(HUB_ADDRESS, wrapper=("mptcpize", "run"))


def _once_it_answers(network: Network, processes: list[Popen[str]]) -> Iterator[Running]:
    try:
        ping = f"ping -c 1 -W 0.3 {INNER_HUB}"
        wait_until(lambda: " 1 received" in network.site.run(ping, check=False), "the peer to carry a ping")
        yield Running(INNER_HUB, tuple(processes))
    finally:
        for process in processes:
            process.terminate()
            process.wait()


# What the sections compare unless they are about something else.
TYPICAL = Smated(3, 1)
IN_PYTHON = Smated(3, 1, "python")
WIREGUARD = WireguardGo()
OPENVPN = OpenVpn()
