"""One TCP flow when it is forwarded from a LAN, and when a path loses shards."""

from dataclasses import dataclass
from itertools import product, starmap

from benchmarks.contenders import IN_PYTHON, TYPICAL, WIREGUARD, Contender
from benchmarks.load import bare_network
from benchmarks.report import Figures, interleave, markdown
from benchmarks.throughput import measure_flow
from smated.lab import INNER_SITE, Host, Network
from smated.lab.network import send_singly

FORWARDED = "forwarded in super-packets"
FORWARDED_SINGLY = "forwarded packet by packet"
LOSSY = "one path loses 1%"
LAN = "192.168.50"
DROP = "chain forward { type filter hook forward priority 0; iif to-site numgen random mod 100 0 drop; }"


@dataclass(frozen=True)
class Case:
    contender: Contender
    hardship: str

    def __str__(self) -> str:
        return f"{self.contender}, {self.hardship}"


Results = dict[Case, Figures]


def measure(rounds: int) -> Results:
    forwarded = product((TYPICAL, IN_PYTHON, WIREGUARD), (FORWARDED, FORWARDED_SINGLY))
    cases = [*starmap(Case, forwarded), Case(TYPICAL, LOSSY), Case(IN_PYTHON, LOSSY)]
    return interleave(cases, _measure_one, rounds)


def _measure_one(case: Case) -> Figures:
    with bare_network(case.contender.paths) as network:
        for name in network.routers:
            send_singly(network.site, name)
        with case.contender.start(network) as running:
            if case.hardship == LOSSY:
                network.routers["wan1"].run(f"nft 'table ip faults {{ {DROP}; }}'")
                return measure_flow(network, running)
            lan = _add_lan(network)
            if case.hardship == FORWARDED_SINGLY:
                send_singly(lan, "eth0")
            return measure_flow(network, running, lan)


def _add_lan(network: Network) -> Host:
    lan = network.add_host("lan")
    network.site.join("lan0", lan, "eth0")
    network.site.run(f"ip address add {LAN}.1/24 dev lan0")
    lan.run(f"ip address add {LAN}.2/24 dev eth0; ip route add default via {LAN}.1")
    network.hub.run(f"ip route add {LAN}.0/24 via {INNER_SITE}")
    return lan


def table(results: Results) -> str:
    rows = []
    for case, figures in results.items():
        parity = f"{figures['parity/data']:.2f}" if "parity/data" in figures else ""
        rows.append([str(case), f"{figures['Mbit/s']:,.0f}", f"{figures['CPU s/Gbit']:.2f}", parity])
    return markdown(["", "Mbit/s", "CPU s/Gbit", "Parity shards per data shard"], rows)


def headlines(results: Results) -> dict[str, str]:
    def rates(contender: Contender) -> str:
        whole, singly = (results[Case(contender, how)]["Mbit/s"] for how in (FORWARDED, FORWARDED_SINGLY))
        return f"{whole:,.0f} Mbit/s; {singly:,.0f} without GRO on the LAN"

    return {"forwarded": rates(TYPICAL), "forwarded-peer": rates(WIREGUARD)}
