"""One TCP flow over unequal links, with no rates configured, and a call beside it."""

from matplotlib.figure import Figure

from benchmarks.contenders import OPENVPN, TYPICAL, WIREGUARD, Contender, Mptcp, Smated
from benchmarks.load import TcpFlow
from benchmarks.report import Figures, bars, interleave, markdown
from smated.lab import Conditions, Network, Stream

LINKS = {
    "wide": Conditions(rate=40e6, delay=0.010),
    "middle": Conditions(rate=20e6, delay=0.020),
    "narrow": Conditions(rate=10e6, delay=0.030),
}
# The Mbit/s that each could reach: all the links, all but the widest, or the widest alone.
BOUNDS: dict[Contender, int] = {
    Smated(3, 0): 70,
    Smated(3, "auto"): 70,
    TYPICAL: 30,
    Mptcp(3): 70,
    WIREGUARD: 40,
    OPENVPN: 40,
}

Results = dict[Contender, Figures]


def measure(_rounds: int) -> Results:
    return interleave(list(BOUNDS), _measure_one)


def _measure_one(contender: Contender) -> Figures:
    with Network(LINKS) as network, contender.start(network) as running:
        flow = TcpFlow(network, running, warm_up=4, seconds=5)
        with Stream(
            network.site, network.hub, running.address, rate=50, flows=1, sizes=[172], linger=0.5
        ) as call:
            goodput = flow.goodput()
    return {"Mbit/s": goodput / 1e6, "call ms": 1000 * call.tally.delay(0.95), "call lost": call.tally.lost}


def table(results: Results) -> str:
    header = [
        "",
        "Mbit/s",
        "Bound",
        "Share of the bound",
        "Call's delay, 95th percentile ms",
        "Call's packets lost",
    ]
    rows = []
    for contender, figures in results.items():
        rate, bound = figures["Mbit/s"], BOUNDS[contender]
        call = [f"{figures[name]:.0f}" for name in ("call ms", "call lost")]
        rows.append([str(contender), f"{rate:.1f}", str(bound), f"{rate / bound:.0%}", *call])
    return markdown(header, rows)


def plot(results: Results) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    titles = {
        "Mbit/s": "One TCP flow on 40 + 20 + 10, Mbit/s",
        "call ms": "A call beside it, 95th percentile ms",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        bars(axes, title, {str(contender): figures[name] for contender, figures in results.items()})
    return figure


def headlines(results: Results) -> dict[str, str]:
    names = {"bond": Smated(3, "auto"), "bond-protected": TYPICAL, "bond-peer": Mptcp(3)}
    form = "{Mbit/s:.0f} Mbit/s, {call ms:.0f} ms"
    return {name: form.format_map(results[contender]) for name, contender in names.items()}
