"""How well seeded mixes of awkward links add up, in the simulator."""

import statistics

from benchmarks.report import markdown
from tests.core.sim import mixes

SEEDS, SCALE = 24, 0.3


def measure(_rounds: int) -> list[mixes.Result]:
    results = []
    for seed in range(SEEDS):
        results.append(mixes.measure(seed, SCALE))
        print(f"[{seed + 1:2}/{SEEDS}] {results[-1]}", flush=True)
    return results


def table(results: list[mixes.Result]) -> str:
    def row(name: str, values: list[float], worst: int, form: str) -> list[str]:
        figures = statistics.median(values), statistics.quantiles(values, n=10, method="inclusive")[worst]
        return [name, *(format(figure, form) for figure in figures)]

    rows = [
        row("TCP, share of the sum", [each.of_sum for each in results], 0, ".0%"),
        row("TCP, against the widest link", [each.of_best for each in results], 0, ".2f"),
        row("The call's added delay, ms", [each.call_ms for each in results], -1, ".0f"),
    ]
    return markdown(["", "Median", "Worst tenth"], rows)
