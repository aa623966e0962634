"""What a site's daemon costs on a router with a large routing table that keeps changing."""

import itertools
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

from benchmarks.report import Figures, interleave, markdown
from smated.lab import Daemons, Network

CHANGES_A_SECOND = 2_000
STEP_SECONDS = 0.05
SECONDS = 5


@dataclass(frozen=True)
class Case:
    name: str
    routes: int = 100_000
    version: int = 4

    def __str__(self) -> str:
        return self.name

    def command(self, verb: str, number: int) -> str:
        if self.version == 4:
            return f"route {verb} {IPv4Address('20.0.0.0') + (number << 8)}/24 via 10.1.1.1 proto bird\n"
        return f"route {verb} {IPv6Address('2400::') + (number << 80)}/48 via fd01:1::1 proto bird\n"


CASES = (Case("None", routes=0), Case("100,000 IPv4"), Case("100,000 IPv6", version=6))

Results = dict[Case, Figures]


def measure(rounds: int) -> Results:
    return interleave(CASES, _measure_one, rounds)


def _measure_one(case: Case) -> Figures:
    with Network({"dsl": None, "lte": None}) as network, ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        (batch := network.directory / "routes").write_text(
            "".join(case.command("add", number) for number in range(case.routes))
        )
        network.site.run(f"ip -batch {batch}")
        done = threading.Event()
        stack.callback(pool.submit(_churn, network, case, done).result)
        stack.callback(done.set)
        started = time.monotonic()
        with Daemons(network) as daemons:
            figures = {"start": time.monotonic() - started}
            time.sleep(SECONDS)  # until the new paths have been measured
            used = _cpu_seconds(daemons.site.process.pid)
            time.sleep(SECONDS)
            figures["CPU"] = 100 * (_cpu_seconds(daemons.site.process.pid) - used) / SECONDS
            network.site.run("ip route del default dev lte")
            daemons.site.wait_for_path("lte", up=False)
            time.sleep(1)
            started = time.monotonic()
            network.site.run("ip route add default via 10.1.2.1 metric 200")
            daemons.site.wait_for_path("lte")
            return {
                **figures,
                "link": time.monotonic() - started,
                "MiB": daemons.site.memory("VmHWM") / 2**20,
            }


def _churn(network: Network, case: Case, done: threading.Event) -> None:
    """Remove routes and add them again, as a routing daemon would."""
    if not case.routes:
        return
    numbers = itertools.cycle(range(case.routes))
    with network.site.spawn("ip", "-batch", "-", stdin=subprocess.PIPE) as ip:
        while not done.wait(STEP_SECONDS):
            chosen = list(itertools.islice(numbers, round(CHANGES_A_SECOND * STEP_SECONDS / 2)))
            ip.stdin.writelines(case.command(verb, number) for verb in ("del", "add") for number in chosen)
            ip.stdin.flush()


def _cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def table(results: Results) -> str:
    header = ["Other routes", "Start, s", "Idle CPU, % of a core", "An uplink returns, s", "Peak MiB"]
    return markdown(
        header, [[case.name, *(f"{value:.1f}" for value in each.values())] for case, each in results.items()]
    )
