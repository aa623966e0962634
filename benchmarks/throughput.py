"""One TCP flow over bare veth links, where only the CPU sets the limit."""

from dataclasses import dataclass
from typing import Literal

from matplotlib.figure import Figure

from benchmarks.contenders import IN_PYTHON, OPENVPN, TYPICAL, WIREGUARD, Contender, Running, Smated
from benchmarks.load import TcpFlow, bare_network
from benchmarks.report import Figures, bars, interleave, markdown
from smated.lab import Host, Network
from smated.lab.network import send_singly

CONTENDERS = (
    Smated(1, 0),
    Smated(3, 0),
    TYPICAL,
    Smated(5, 2),
    Smated(8, 2),
    IN_PYTHON,
    Smated(5, 2, "python"),
    WIREGUARD,
    OPENVPN,
)


@dataclass(frozen=True)
class Case:
    contender: Contender
    # batched: links take UDP segmentation offload.
    links: Literal["batched", "singly"]

    def __str__(self) -> str:
        return f"{self.contender}, {self.links}"


Results = dict[Case, Figures]


def measure(rounds: int) -> Results:
    cases = [Case(contender, links) for links in ("batched", "singly") for contender in CONTENDERS]
    return interleave(cases, _measure_one, rounds)


def _measure_one(case: Case) -> Figures:
    with bare_network(case.contender.paths) as network:
        if case.links != "batched":
            for name in network.routers:
                send_singly(network.site, name)
        with case.contender.start(network) as running:
            return measure_flow(network, running)


def measure_flow(network: Network, running: Running, source: Host | None = None) -> Figures:
    flow = TcpFlow(network, running, warm_up=1, seconds=2, source=source)
    cores = flow.rates(lambda: {"cpu": running.cpu_seconds()})["cpu"]
    gigabits = flow.goodput() / 1e9
    figures = {"Mbit/s": gigabits * 1000, "CPU s/Gbit": cores / gigabits, "MiB": running.peak_mib()}
    if shards := running.shards_sent():  # a rate bought by shedding parity must not pass unseen
        figures["parity/data"] = shards["parity"] / shards["data"]
    return figures


def table(results: Results) -> str:
    header = [
        "",
        "Mbit/s, batched",
        "Mbit/s, singly",
        "CPU s/Gbit, batched",
        "CPU s/Gbit, singly",
        "Peak MiB",
    ]
    rows = []
    for contender in CONTENDERS:
        both = [results[Case(contender, "batched")], results[Case(contender, "singly")]]
        rates = [f"{each['Mbit/s']:,.0f}" for each in both]
        costs = [f"{each['CPU s/Gbit']:.2f}" for each in both]
        rows.append([str(contender), *rates, *costs, f"{max(each['MiB'] for each in both):.0f}"])
    return markdown(header, rows)


def plot(results: Results) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, links in ((left, "batched"), (right, "singly")):
        rates = {str(case.contender): each["Mbit/s"] for case, each in results.items() if case.links == links}
        bars(axes, f"One TCP flow, datagrams sent {links}", rates)
        axes.set_xlabel("Mbit/s")
    return figure


def headlines(results: Results) -> dict[str, str]:
    def peak(kind: type) -> str:
        return f"{max(x['MiB'] for case, x in results.items() if isinstance(case.contender, kind)):.0f} MiB"

    return {"memory": peak(Smated), "memory-peer": peak(type(WIREGUARD))}
