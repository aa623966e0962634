"""A speed test's results, for people to read."""

from collections.abc import Callable, Iterator
from functools import partial

from smated.cli.speedtest.results import DIRECTIONS, Results
from smated.cli.terminal import columns, milliseconds
from smated.config.faults import plain
from smated.core.speedtest import Direction
from smated.units import counted, scaled

HEADING = ("PATH", "DOWNLOAD", "UPLOAD", "RTT IDLE", "DOWNLOADING", "UPLOADING", "DATA")
SHARED = 0.8  # of the sum; links that together carry less have a limit in common


def summary(results: Results) -> list[str]:
    rows = [_link_row(results, name) for name in results.links]
    if len(rows) > 1:
        rows += [
            _total_row("sum", results.total),
            _total_row("together", results.together.get),
            _total_row("protected", results.protected),
        ]
    return [*columns(HEADING, rows, ["PATH"]), "", *map(plain, _remarks(results))]


def _link_row(results: Results, name: str) -> list[str]:
    return [
        plain(name),
        *_rates(partial(results.rate, name)),
        *(milliseconds(results.round_trip(name, each)) for each in ("idle", *DIRECTIONS)),
        scaled(results.data.get(name, 0), "B"),
    ]


def _total_row(label: str, read: Callable[[Direction], float | None]) -> list[str]:
    cells = [label, *_rates(read)]
    return cells + [""] * (len(HEADING) - len(cells))


def _rates(read: Callable[[Direction], float | None]) -> list[str]:
    return ["-" if rate is None else scaled(rate, "bit/s") for rate in map(read, DIRECTIONS)]


def _remarks(results: Results) -> Iterator[str]:
    if not results.has_downloads:
        yield "Downloads were not measured: the hub's release cannot send a test load. Upgrade the hub."
    for name, reason in results.skipped.items():
        yield f"{name} is {reason}."
    for name, link in results.links.items():
        for direction in (direction for direction, measured in link.items() if measured.is_capped):
            yield f"{name} reached the {direction} that its [[path]] states. The link may carry more."
    for direction, rate in results.together.items():
        if rate < SHARED * (results.total(direction) or 0) and not results.failed:
            yield f"Together they {direction} less than their sum: they share a link, or a processor is full."
    if len(results.links) > 1:
        yield f'"protected" is what can be carried through {counted(results.protect, "link failure")}.'
    if advice := _advice(results):
        yield advice
    yield f"The test used {scaled(sum(results.data.values()), 'B')}, counting any traffic meanwhile."


def _advice(results: Results) -> str:
    match results.suggestion:
        case None:
            return ""
        case 0:
            return "protect = 0 suits a single link. Protection needs a second one."
        case "auto":
            return (
                'protect = "auto" suits these links: it protects calls, and gives bulk traffic the sum. '
                "protect = 1 would leave less than half of that."
            )
        case protect:
            return f"protect = {protect} suits these links: it leaves at least half of their sum."
