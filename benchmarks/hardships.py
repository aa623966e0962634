"""One TCP flow on each engine, when it is forwarded from a LAN, and when a path loses shards."""

from dataclasses import dataclass

from benchmarks.contenders import IN_PYTHON, TYPICAL, Smated
from benchmarks.load import bare_network
from benchmarks.report import Figures, interleave, markdown
from benchmarks.throughput import measure_flow
from smated.lab import Host, Network
from smated.lab.network import send_singly

FORWARDED = "forwarded in super-packets"
FORWARDED_SINGLY = "forwarded packet by packet"
LOSSY = "one path loses 1%"
LAN = "192.168.50"
DROP = "chain forward { type filter hook forward priority 0; iif to-site numgen random mod 100 0 drop; }"


@dataclass(frozen=True)
class Case:
    contender: Smated
    hardship: str

    def __str__(self) -> str:
        return f"{self.contender}, {self.hardship}"


Results = dict[Case, Figures]


def measure(rounds: int) -> Results:
    hardships = (FORWARDED, FORWARDED_SINGLY, LOSSY)
    cases = [Case(contender, hardship) for hardship in hardships for contender in (TYPICAL, IN_PYTHON)]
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
    network.hub.run(f"ip route add {LAN}.0/24 dev smate0")
    return lan


def table(results: Results) -> str:
    rows = [
        [str(case), f"{x['Mbit/s']:,.0f}", f"{x['CPU s/Gbit']:.2f}", f"{x['parity/data']:.2f}"]
        for case, x in results.items()
    ]
    return markdown(["", "Mbit/s", "CPU s/Gbit", "Parity shards per data shard"], rows)
