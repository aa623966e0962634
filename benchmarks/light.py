"""What the default settings cost a quiet site: bytes on each link, and CPU."""

import json
import time
from contextlib import ExitStack

from benchmarks.contenders import Running
from benchmarks.load import per_second
from benchmarks.report import Figures, interleave, markdown
from smated.lab import INNER_HUB, INNER_SITE, Conditions, Daemons, Network, Stream
from smated.lab.link import ETHERNET_HEADER

LINKS = {f"wan{delay}": Conditions(rate=20e6, delay=delay / 1000) for delay in (10, 15, 20)}
SETTLE_SECONDS = 10
DAY_SECONDS = 86400
# Packets a second, their UDP payload, whether the hub sends as many, and for how many seconds to watch.
LOADS = {
    "Idle": (0, 0, False, 30),
    "A packet a second": (1, 60, False, 20),
    "Ten packets a second": (10, 60, False, 10),
    "A call": (50, 172, True, 10),
}

Results = dict[str, Figures]


def measure(_rounds: int) -> Results:
    with Network(LINKS) as network, Daemons(network) as daemons:
        running = Running(INNER_HUB, (daemons.site.process, daemons.hub.process))
        time.sleep(SETTLE_SECONDS)
        return interleave(list(LOADS), lambda load: _measure_one(network, running, *LOADS[load]))


def _measure_one(
    network: Network, running: Running, rate: int, size: int, both_ways: bool, seconds: int
) -> Figures:
    directions = [(network.site, network.hub, INNER_HUB), (network.hub, network.site, INNER_SITE)]
    with ExitStack() as streams:
        for direction in directions[: 1 + both_ways] if rate else ():
            streams.enter_context(Stream(*direction, rate=rate, flows=1, sizes=(size,)))
        time.sleep(1)
        rates = per_second(lambda: _counters(network, running), lambda: time.sleep(seconds))
    daily = [rates[link] * DAY_SECONDS / 1e6 for link in LINKS]
    return {"mean MB": sum(daily) / len(daily), "most MB": max(daily), "CPU %": 100 * rates["cpu"]}


def _counters(network: Network, running: Running) -> Figures:
    """The IP bytes on each link, both ways together."""
    counters = {"cpu": running.cpu_seconds()}
    for interface in json.loads(network.site.run("ip -json -stats link show type veth")):
        both = (interface["stats64"][way] for way in ("tx", "rx"))
        counters[interface["ifname"]] = sum(way["bytes"] - ETHERNET_HEADER * way["packets"] for way in both)
    return counters


def table(results: Results) -> str:
    header = ["", "MB a day on a link, mean", "On the busiest link", "CPU, % of a core"]
    return markdown(
        header,
        [[load, *(f"{value:,.1f}" for value in figures.values())] for load, figures in results.items()],
    )


def headlines(results: Results) -> dict[str, str]:
    idle, call = results["Idle"]["most MB"], results["A call"]["most MB"]
    return {"idle-day": f"{idle:.0f} MB", "call-day": f"{call / 1000:.1f} GB"}
