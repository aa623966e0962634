"""What it costs to protect one flow of large packets, by its rate, beside plain duplication."""

import time

from benchmarks.contenders import Smated
from benchmarks.load import per_second
from benchmarks.report import Figures, interleave, markdown
from benchmarks.wire import link_bytes
from smated.lab import Conditions, Network, Stream

LINK = Conditions(rate=20e6, delay=0.01)
PAYLOAD_BYTES, PACKET_BYTES = 1316, 1344  # seven MPEG-TS packets, and with UDP and IP
WIREGUARD_BYTES = 60
COPIES = 2 * (PACKET_BYTES + WIREGUARD_BYTES) / PACKET_BYTES  # what two WireGuard tunnels would send
RATES = (0.25e6, 0.5e6, 2e6, 6e6)

Results = dict[Smated, Figures]


def measure(_rounds: int) -> Results:
    return interleave([Smated(paths, 1) for paths in (2, 3, 4)], _measure_one)


def _measure_one(contender: Smated) -> Figures:
    links = {f"wan{number}": LINK for number in range(contender.paths)}
    with Network(links) as network, contender.start(network) as running:
        return {f"{rate / 1e6:g} Mbit/s": _cost(network, running.address, rate) for rate in RATES}


def _cost(network: Network, address: str, rate: float) -> float:
    packets = rate / 8 / PACKET_BYTES
    with Stream(network.site, network.hub, address, rate=packets, flows=1, sizes=(PAYLOAD_BYTES,)) as video:
        time.sleep(1.5)
        sent = per_second(
            lambda: {"links": link_bytes(network), "flow": video.tally.sent * PACKET_BYTES},
            lambda: time.sleep(2),
        )
    return sent["links"] / sent["flow"]


def table(results: Results) -> str:
    rows = [[str(case), *(f"{cost:.2f}" for cost in costs.values())] for case, costs in results.items()]
    return markdown(
        ["", *next(iter(results.values()))], [*rows, ["Duplication", *[f"{COPIES:.2f}"] * len(RATES)]]
    )


def headlines(results: Results) -> dict[str, str]:
    return {"bytes": f"{results[Smated(4, 1)]['2 Mbit/s']:.2f}", "bytes-peer": f"{COPIES:.2f}"}
