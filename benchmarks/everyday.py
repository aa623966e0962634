"""The CPU that both ends use, and the delay, at the loads that a tunnel sees most of the day."""

import time
from contextlib import ExitStack
from typing import NamedTuple

from benchmarks.contenders import IN_PYTHON, TYPICAL, WIREGUARD, Contender, Running
from benchmarks.load import bare_network, per_second
from benchmarks.report import Figures, interleave, markdown
from smated.lab import INNER_HUB, INNER_SITE, Network, Stream

SETTLE_SECONDS = 3  # for the tunnel to find its paths' MTUs, and fall quiet
SECONDS = 4


class Load(NamedTuple):
    name: str
    rate: int  # packets a second
    size: int
    ways: int


CALL, VIDEO = Load("A call", 50, 172, 2), Load("A video of 10 Mbit/s", 950, 1316, 1)
LOADS = (Load("Idle", 0, 0, 0), CALL, VIDEO)

Results = dict[Contender, Figures]


def measure(rounds: int) -> Results:
    return interleave([TYPICAL, IN_PYTHON, WIREGUARD], _measure_one, rounds)


def _measure_one(contender: Contender) -> Figures:
    figures = {}
    with bare_network(contender.paths) as network, contender.start(network) as running:
        time.sleep(SETTLE_SECONDS)
        for load in LOADS:
            figures |= {f"{load.name} {name}": each for name, each in _carry(network, running, load).items()}
    return figures


def _carry(network: Network, running: Running, load: Load) -> Figures:
    ways = [(network.site, network.hub, INNER_HUB), (network.hub, network.site, INNER_SITE)]
    with ExitStack() as stack:
        streams = [
            stack.enter_context(Stream(*way, rate=load.rate, flows=1, sizes=[load.size]))
            for way in ways[: load.ways]
        ]
        time.sleep(1)
        used = per_second(lambda: {"cpu": running.cpu_seconds()}, lambda: time.sleep(SECONDS))
    figures = {"CPU": 100 * used["cpu"]}
    if streams:
        figures |= {"p50": 1000 * streams[0].tally.delay(0.5), "p99": 1000 * streams[0].tally.delay(0.99)}
    return figures


def table(results: Results) -> str:
    rows = []
    for load in LOADS:
        for contender, figures in results.items():
            delays = [f"{figures[f'{load.name} {at}']:.2f}" if load.ways else "" for at in ("p50", "p99")]
            rows.append([f"{load.name}, {contender}", f"{figures[f'{load.name} CPU']:.1f}", *delays])
    return markdown(["", "CPU, % of a core", "Delay, median ms", "99th percentile ms"], rows)


def headlines(results: Results) -> dict[str, str]:
    def cost(contender: Contender, load: Load) -> str:
        cpu, delay = (results[contender][f"{load.name} {name}"] for name in ("CPU", "p50"))
        return f"{cpu:.1f}% of a core, {delay:.2f} ms"

    return {
        "call": cost(TYPICAL, CALL),
        "call-peer": cost(WIREGUARD, CALL),
        "video": cost(TYPICAL, VIDEO),
        "video-peer": cost(WIREGUARD, VIDEO),
    }
