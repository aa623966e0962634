"""The delay of a lone packet, and the most small packets a second, over bare veth links."""

import time

from benchmarks.contenders import IN_PYTHON, OPENVPN, TYPICAL, WIREGUARD, Contender, Running
from benchmarks.load import UdpFlood, bare_network
from benchmarks.report import Figures, interleave, markdown
from smated.lab import HUB_ADDRESS, Network, Stream

PACKET_BYTES = 100
FIRST_RATE = 25_000
RATE_STEP = 1.4
MOST_STEPS = 12
STEP_SECONDS = 0.5
OVERLOADED = 0.8  # stop raising the rate once less than this share arrives, twice in a row

Results = dict[Contender, Figures]


def measure(rounds: int) -> Results:
    return interleave([TYPICAL, IN_PYTHON, WIREGUARD, OPENVPN], _measure_one, rounds)


def _measure_one(contender: Contender) -> Figures:
    with bare_network(contender.paths) as network, contender.start(network) as running:
        delays = _added_delay(network, running)
        return {**delays, **_most_packets(network, running), "MiB": running.peak_mib()}


def _added_delay(network: Network, running: Running) -> Figures:
    tallies = []
    for address, seconds in ((HUB_ADDRESS, 0.3), (running.address, 1.5)):
        with Stream(network.site, network.hub, address, rate=100, flows=1, sizes=[PACKET_BYTES]) as stream:
            time.sleep(seconds)
        tallies.append(stream.tally)
    bare, tunnel = tallies
    return {f"p{100 * at:.0f} ms": 1000 * (tunnel.delay(at) - bare.delay(0.5)) for at in (0.5, 0.95)}


def _most_packets(network: Network, running: Running) -> Figures:
    flood = UdpFlood(network, running, size=PACKET_BYTES, flows=64, batch=32)
    flood.run(FIRST_RATE, STEP_SECONDS)  # a warm-up
    steps = []
    for step in range(MOST_STEPS):
        steps.append(flood.run(FIRST_RATE * RATE_STEP**step, STEP_SECONDS))
        if step and all(each["delivered"] < OVERLOADED * each["offered"] for each in steps[-2:]):
            break
    return {name: max(step[name] for step in steps) for name in ("delivered", "offered")}


def table(results: Results) -> str:
    header = ["", "Added delay, median ms", "95th percentile ms", "Most packets/s delivered", "Most offered"]
    rows = [
        [
            str(name),
            f"{x['p50 ms']:.2f}",
            f"{x['p95 ms']:.2f}",
            f"{x['delivered']:,.0f}",
            f"{x['offered']:,.0f}",
        ]
        for name, x in results.items()
    ]
    return markdown(header, rows)
