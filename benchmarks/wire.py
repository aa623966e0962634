"""What parity costs on the links, against the k / (k - t) of full rounds."""

import json
import time

from benchmarks.contenders import TYPICAL, Running, Smated
from benchmarks.load import TcpFlow, per_second
from benchmarks.report import Figures, interleave, markdown
from smated.lab import Conditions, Network, Stream
from smated.lab.link import ETHERNET_HEADER

LINK = Conditions(rate=10e6, delay=0.01)

Results = dict[Smated, Figures]


def measure(_rounds: int) -> Results:
    return interleave([Smated(3, 0), TYPICAL, Smated(5, 2), Smated(8, 2)], _measure_one)


def _measure_one(contender: Smated) -> Figures:
    links = {f"wan{number}": LINK for number in range(contender.paths)}
    with Network(links) as network, contender.start(network) as running:
        with Stream(network.site, network.hub, running.address, rate=50, flows=1):
            light = per_second(lambda: _counters(network, running), lambda: time.sleep(1))
        flow = TcpFlow(network, running, warm_up=3, seconds=3)
        bulk = flow.rates(lambda: _counters(network, running))
        return {
            "bulk": 1 + bulk["parity"] / bulk["data"],
            "bytes": 8 * bulk["bytes"] / flow.goodput(),
            "light": 1 + light["parity"] / light["data"],
        }


def link_bytes(network: Network) -> float:
    """The IP bytes that the site has sent on all its links."""
    interfaces = json.loads(network.site.run("ip -json -stats link show type veth"))
    sent = [interface["stats64"]["tx"] for interface in interfaces]
    return sum(each["bytes"] - ETHERNET_HEADER * each["packets"] for each in sent)


def _counters(network: Network, running: Running) -> Figures:
    return {"bytes": link_bytes(network), **running.shards_sent()}


def table(results: Results) -> str:
    header = ["", "k/(k-t)", "Shards per data shard", "Link bytes per payload byte", "Shards per lone packet"]
    rows = [
        [
            str(case),
            *(f"{value:.2f}" for value in (case.paths / (case.paths - int(case.protect)), *figures.values())),
        ]
        for case, figures in results.items()
    ]
    return markdown(header, rows)
