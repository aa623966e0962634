"""One of two links is throttled for good, as at a data cap, beside the same link cut."""

import threading
import time

from benchmarks.contenders import Smated
from benchmarks.load import TcpFlow
from benchmarks.report import Figures, interleave, markdown
from smated.lab import Conditions, Network, Stream

RATE = 20e6
LINKS = {"good": Conditions(rate=RATE, delay=0.010), "capped": Conditions(rate=RATE, delay=0.020, buffer=0.5)}
FAULTS = {"Throttled to 0.3 Mbit/s": {"rate": 0.3e6}, "Cut": {"cut": True}}
HEALTHY_SECONDS = 4

Results = dict[str, Figures]


def measure(_rounds: int) -> Results:
    return interleave(list(FAULTS), _measure_one)


def _measure_one(fault: str) -> Figures:
    with Network(LINKS) as network, Smated(2, 1).start(network) as running:
        threading.Timer(HEALTHY_SECONDS, network.links["capped"].change, kwargs=FAULTS[fault]).start()
        flow = TcpFlow(network, running, warm_up=HEALTHY_SECONDS + 20, seconds=5)
        goodput = flow.goodput()
        with Stream(network.site, network.hub, running.address, rate=200, flows=1, sizes=[1200]) as feed:
            time.sleep(3)
        in_force = running.daemons.site.metrics().sum("smated_class_protection_in_force")
    return {"share": goodput / RATE, "lost": feed.tally.lost, "in force": in_force}


def table(results: Results) -> str:
    header = ["The second link", "TCP, share of the good link", "Video packets lost", "Protection in status"]
    rows = [
        [fault, f"{figures['share']:.0%}", f"{figures['lost']:.0f}", f"{figures['in force']:.0f}"]
        for fault, figures in results.items()
    ]
    return markdown(header, rows)


def headlines(results: Results) -> dict[str, str]:
    throttled, cut = (f"{results[fault]['share']:.0%}" for fault in FAULTS)
    return {"throttled": throttled, "throttled-cut": cut}
