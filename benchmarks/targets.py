"""The figures that tuning aims at, for k = 3 and t = 1, beside what this run measured."""

from benchmarks import hardships, packets, throughput
from benchmarks.contenders import IN_PYTHON, TYPICAL, WIREGUARD
from benchmarks.report import markdown
from benchmarks.throughput import Case

TIMES = "\N{MULTIPLICATION SIGN}"


def table(bulk: throughput.Results, small: packets.Results, hard: hardships.Results) -> str:
    rate = {case: figures["Mbit/s"] for case, figures in bulk.items()}
    batched = rate[Case(TYPICAL, "batched")] / rate[Case(WIREGUARD, "batched")]
    singly = rate[Case(TYPICAL, "singly")] / rate[Case(WIREGUARD, "singly")]
    compiled = rate[Case(TYPICAL, "batched")] / rate[Case(IN_PYTHON, "batched")]
    lossy = hard[hardships.Case(TYPICAL, hardships.LOSSY)]["Mbit/s"] / rate[Case(TYPICAL, "singly")]
    packet_rate = small[TYPICAL]["delivered"] / small[WIREGUARD]["delivered"]
    memory = max(small[TYPICAL]["MiB"], *(bulk[case]["MiB"] for case in bulk if case.contender == TYPICAL))
    rows = [
        _at_least("One TCP flow, against the engine in Python", compiled, 2.2),
        _at_least("One TCP flow, against Debian's wireguard-go", batched, 2),
        _at_least("The same, datagrams arriving singly", singly, 1.5),
        _at_least("100-byte packets per second, against the same", packet_rate, 0.8),
        _at_least("One path losing 1% of its shards, against healthy", lossy, 0.7),
        _at_most("Delay added to a lone packet, one way", small[TYPICAL]["p50 ms"], 0.6, "ms"),
        _at_most("Peak memory", memory, 70, "MiB"),
    ]
    parity = [bulk[Case(TYPICAL, links)]["parity/data"] for links in ("batched", "singly")]
    remark = "Parity shards sent per data shard: {:.2f} batched, {:.2f} singly."
    return f"{markdown(['Measure', 'Measured', 'Target', 'Met'], rows)}\n\n{remark.format(*parity)}"


def _at_least(name: str, ratio: float, target: float) -> list[str]:
    return [name, f"{ratio:.2f}{TIMES}", f"{target:g}{TIMES} or more", "yes" if ratio >= target else "no"]


def _at_most(name: str, value: float, target: float, unit: str) -> list[str]:
    return [name, f"{value:.3g} {unit}", f"{target:g} {unit} or less", "yes" if value <= target else "no"]
