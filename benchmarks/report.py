"""Progress on the terminal; tables and plots in the docs."""

import gzip
import os
import platform
import re
import statistics
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

CHECKOUT = Path(__file__).parents[1]
DOCS = CHECKOUT / "docs"
PEERS = CHECKOUT / "build/peers"  # where `make bench` unpacks Debian 13's wireguard-go
BLUE, GREY, RED = "#1f6feb", "#8c959f", "#cf222e"

Case = TypeVar("Case")
Figures = dict[str, float]


def interleave(
    cases: Sequence[Case], measure: Callable[[Case], Figures], rounds: int = 1
) -> dict[Case, Figures]:
    """Run every case once a round, so that a slow spell of the machine is shared out; give the medians."""
    runs: dict[Case, list[Figures]] = {case: [] for case in cases}
    for step, case in enumerate([*cases] * rounds, 1):
        print(f"[{step:2}/{rounds * len(cases)}] {case!s:42}", end=" ", flush=True)
        runs[case].append(measure(case))
        print(", ".join(f"{name} {value:.5g}" for name, value in runs[case][-1].items()), flush=True)
    return {
        case: {name: statistics.median(run[name] for run in each) for name in each[0]}
        for case, each in runs.items()
    }


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is set left and the others right, padded to read well on a terminal too."""
    lines = [header, *rows]
    widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *(":".rjust(width, "-") for width in widths[1:])])
    return "\n".join(
        f"| {' | '.join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])} |"
        for line in lines
    )


def bars(axes: Axes, title: str, values: Mapping[str, float]) -> None:
    colours = [BLUE if name.startswith("smated") else GREY for name in values]
    drawn = axes.barh(list(values), list(values.values()), color=colours)
    axes.bar_label(drawn, fmt="{:,.0f}", padding=3)
    axes.set_title(title, loc="left", fontsize=11)
    axes.yaxis.set_inverted(True)
    axes.margins(x=0.15)


def describe_machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    changes = gzip.decompress((PEERS / "usr/share/doc/wireguard-go/changelog.Debian.gz").read_bytes())
    openvpn = subprocess.run(["openvpn", "--version"], capture_output=True, text=True).stdout
    peers = f"wireguard-go {changes.decode().split()[1].strip('()')} and OpenVPN {openvpn.split()[1]}"
    return (
        f"{os.cpu_count()} CPUs ({processor[1] if processor else platform.machine()}), "
        f"Linux {platform.release().split('-')[0]}, Python {platform.python_version()}.\nPeers: {peers}."
    )


def write_block(name: str, text: str) -> None:
    page = DOCS / "benchmarks.md"
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->\n"
    before, rest = page.read_text().split(opening)
    _, after = rest.split(closing)
    page.write_text(f"{before}{opening}\n{text}\n\n{closing}{after}")


def write_headlines(figures: Mapping[str, str]) -> None:
    """Each goes between `<!--name-->` and `<!--/-->` in the README."""
    page = CHECKOUT / "README.md"
    text = page.read_text()
    for name, figure in figures.items():
        before, rest = text.split(f"<!--{name}-->")
        text = f"{before}<!--{name}-->{figure}{rest[rest.index('<!--/-->') :]}"
    page.write_text(text)


def write_plot(name: str, figure: Figure) -> str:
    """Gives the Markdown that shows it."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
    return f"![A plot of this section's figures](images/{name}.png)"
