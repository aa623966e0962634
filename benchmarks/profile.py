"""Where both daemons' time goes while one TCP flow fills the CPU, by perf's samples."""

import re
import subprocess
from collections import Counter

from benchmarks.contenders import TYPICAL
from benchmarks.load import TcpFlow, bare_network
from benchmarks.report import Figures, interleave, markdown
from smated.lab.network import send_singly

SECONDS = 3
# The first pattern that matches a sample's function and file names its part.
PARTS = {
    "Kernel": r"\[kernel",
    "AES-GCM": r"aes|ghash|gcm",
    "Rest of the engine": r"smated_native",
    "Copies and allocation in libc": r"/libc\.",
    "Python": r"",
}

Results = dict[str, Figures]


def measure(_rounds: int) -> Results:
    return interleave(["batched", "singly"], _measure_one)


def _measure_one(links: str) -> Figures:
    with bare_network(TYPICAL.paths) as network:
        for name in network.routers if links == "singly" else ():
            send_singly(network.site, name)
        with TYPICAL.start(network) as running:
            file, pids = network.directory / "samples", ",".join(str(each.pid) for each in running.processes)
            flow = TcpFlow(network, running, warm_up=1, seconds=SECONDS)
            _perf(f"record --event cpu-clock --freq 999 --pid {pids} --output {file} -- sleep {SECONDS}")
            flow.goodput()
        samples = _perf(f"script --fields ip,sym,dso --input {file}").splitlines()
    counts = Counter(next(part for part in PARTS if re.search(PARTS[part], line)) for line in samples)
    return {part: counts[part] / len(samples) for part in PARTS}


def _perf(arguments: str) -> str:
    return subprocess.run(["perf", *arguments.split()], capture_output=True, text=True, check=True).stdout


def table(results: Results) -> str:
    rows = [
        [links.title(), *(f"{share:.0%}" for share in shares.values())] for links, shares in results.items()
    ]
    return markdown(["", *PARTS], rows)
