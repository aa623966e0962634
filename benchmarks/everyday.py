"""The CPU that both ends use at the loads that a tunnel sees most of the day."""

import time
from contextlib import ExitStack

from benchmarks.contenders import IN_PYTHON, TYPICAL, WIREGUARD, Contender
from benchmarks.load import bare_network, per_second
from benchmarks.report import Figures, interleave, markdown
from smated.lab import INNER_HUB, INNER_SITE, Stream

SETTLE_SECONDS = 3  # for the tunnel to find its paths' MTUs, and fall quiet
SECONDS = 4
# Packets a second, their bytes, and whether they flow both ways
LOADS = {
    "Idle": (0, 0, False),
    "A packet a second": (1, 100, False),
    "A call": (50, 200, True),
    "10 Mbit/s of UDP": (1000, 1250, False),
}

Results = dict[Contender, Figures]


def measure(_rounds: int) -> Results:
    return interleave([TYPICAL, IN_PYTHON, WIREGUARD], _measure_one)


def _measure_one(contender: Contender) -> Figures:
    shares = {}
    with bare_network(contender.paths) as network, contender.start(network) as running:
        ways = [(network.site, network.hub, INNER_HUB), (network.hub, network.site, INNER_SITE)]
        time.sleep(SETTLE_SECONDS)
        for name, (rate, size, both_ways) in LOADS.items():
            with ExitStack() as streams:
                for way in ways[: 1 + both_ways] if rate else ():
                    streams.enter_context(Stream(*way, rate=rate, flows=1, sizes=[size]))
                time.sleep(1)
                used = per_second(lambda: {"cpu": running.cpu_seconds()}, lambda: time.sleep(SECONDS))
                shares[name] = 100 * used["cpu"]
    return shares


def table(results: Results) -> str:
    rows = [[str(name), *(f"{share:.1f}%" for share in shares.values())] for name, shares in results.items()]
    return markdown(["", *LOADS], rows)
