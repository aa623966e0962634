"""A steady stream while the quickest of three links is cut and healed."""

import math
import time

from matplotlib.figure import Figure

from benchmarks.contenders import OPENVPN, TYPICAL, WIREGUARD, Contender, Smated
from benchmarks.report import BLUE, GREY, RED, Figures, interleave, markdown
from smated.lab import Conditions, Network, Stream, Tally

DELAYS = {"quick": 0.010, "middle": 0.020, "slow": 0.030}
RATE = 500
SETTLE, BEFORE, DURING, AFTER = 1, 1.5, 3, 2.5  # seconds
UNPROTECTED = Smated(3, 0)
CONTENDERS: tuple[Contender, ...] = (TYPICAL, UNPROTECTED, WIREGUARD, OPENVPN)

Results = dict[Contender, Tally]


def measure(_rounds: int) -> Results:
    tallies = {}

    def measure_one(contender: Contender) -> Figures:
        tallies[contender] = _stream_through_a_cut(contender)
        return {"lost": tallies[contender].lost}

    interleave(CONTENDERS, measure_one)
    return tallies


def _stream_through_a_cut(contender: Contender) -> Tally:
    links = {name: Conditions(rate=20e6, delay=delay) for name, delay in DELAYS.items()}
    with Network(links) as network, contender.start(network) as running:
        time.sleep(SETTLE)
        with Stream(network.site, network.hub, running.address, rate=RATE, linger=0.5) as stream:
            for cut, seconds in ((False, BEFORE), (True, DURING), (False, AFTER)):
                network.links["quick"].change(cut=cut)
                time.sleep(seconds)
    return stream.tally


def table(results: Results) -> str:
    rows = [
        [
            str(contender),
            *(f"{count:,}" for count in (tally.sent, tally.lost, tally.reordered)),
            *(f"{1000 * tally.delay(quantile):.0f}" for quantile in (0, 0.5, 0.99, 1)),
        ]
        for contender, tally in results.items()
    ]
    return markdown(
        ["", "Sent", "Lost", "Reordered", "Least delay, ms", "Median", "99th percentile", "Most"], rows
    )


def plot(results: Results) -> Figure:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    panels = figure.subplots(2, 1, sharex=True, sharey=True)
    for axes, contender in zip(panels, (TYPICAL, UNPROTECTED), strict=True):
        tally = results[contender]
        times = [number / RATE for number in range(tally.sent)]
        lost = [at for at, delay in zip(times, tally.delays, strict=True) if math.isinf(delay)]
        axes.axvspan(BEFORE, BEFORE + DURING, color=GREY, alpha=0.15, label="quickest link cut")
        axes.plot(
            times, [1000 * delay for delay in tally.delays], ".", color=BLUE, markersize=2, label="arrived"
        )
        axes.plot(lost, [0] * len(lost), "|", color=RED, markersize=12, label="lost")
        axes.set_title(f"{contender}: {tally.lost:,} of {tally.sent:,} packets lost", loc="left", fontsize=11)
        axes.set_ylabel("one-way delay, ms")
    panels[-1].set_xlabel("time of sending, s")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def headlines(results: Results) -> dict[str, str]:
    names = {"cut": TYPICAL, "cut-unprotected": UNPROTECTED, "cut-peer": WIREGUARD}
    return {name: f"{results[each].lost:,} of {results[each].sent:,}" for name, each in names.items()}
