"""Sum the history up for each link and for the tunnel: availability, outages and what they cost, and data."""

import argparse
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from typing import NamedTuple

from smated.cli.recall import add_common_arguments, histories, local_time
from smated.cli.terminal import BOLD, DIM, columns, paint
from smated.config.faults import plain, quote
from smated.errors import UserError
from smated.history import store
from smated.history.summary import Summary, summarise
from smated.units import counted, duration, scaled

HEADING = ("PATH", "AVAILABLE", "OUTAGES", "DOWN", "DEGRADED", "DATA", "REPAIRED", "LOST")
FOOTNOTE = "Packets are counted on their way to this end. The other end's report has the other direction."


class _Tunnel(NamedTuple):
    device: str  # at a hub of many sites, @NAME
    whole: Summary
    paths: list[Summary]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common_arguments(parser, since="30d")
    parser.add_argument("--json", action="store_true", help="print one object")


def run(arguments: argparse.Namespace) -> int:
    tunnels = list(_read(arguments))
    if arguments.site is not None and not tunnels:
        raise UserError(f"the history has nothing on a site named {quote(arguments.site)} in that time")
    if arguments.json:
        print(json.dumps(_document(tunnels, arguments.since), indent=2))
    elif tunnels:
        blocks = ("\n".join(_describe(each, arguments.since)) for each in tunnels)
        print(*blocks, paint(FOOTNOTE, DIM), sep="\n\n")
    else:
        print(f"No daemon has run since {local_time(arguments.since)}.")
    return 0


def _read(arguments: argparse.Namespace) -> Iterator[_Tunnel]:
    for file in histories(arguments.file):
        summaries = summarise(store.read_spans(file, arguments.since, arguments.site), arguments.since)
        device = store.read_device(file)
        for _, of_site in groupby(summaries, lambda each: each.site):
            whole, *paths = of_site
            yield _Tunnel(device, whole, paths)


def _document(tunnels: list[_Tunnel], since: float) -> dict[str, object]:
    def entry(tunnel: _Tunnel, summary: Summary) -> dict[str, object]:
        facts = {
            key: round(value, 1) if isinstance(value, float) else value
            for key, value in asdict(summary).items()
        }
        named = {key: value for key, value in facts.items() if value != ""}
        return {"device": tunnel.device, **named, "availability": summary.availability}

    return {
        "since": since,
        "tunnels": [entry(each, each.whole) | {"summary": _verdict(each.paths)} for each in tunnels],
        "paths": [entry(each, path) for each in tunnels for path in each.paths],
    }


def _describe(tunnel: _Tunnel, since: float) -> list[str]:
    whole = tunnel.whole
    outages = f"; {counted(whole.outages, 'outage')}, {duration(whole.outage_seconds)} in all"
    facts = {
        "watched": f"{duration(whole.watched_seconds)} since {local_time(since)}",
        "tunnel": f"available {_percent(whole.availability)}{outages * bool(whole.outages)}",
        "packets": f"{whole.repaired:,} repaired, {whole.lost:,} lost",
        "data": f"{scaled(whole.bytes, 'B')} on the paths",
    }
    if whole.degraded_seconds:
        facts["protect"] = f"below target for {duration(whole.degraded_seconds)}"
    lines = [f"{label:<10}{text}" for label, text in facts.items()]
    if tunnel.paths:
        lines += ["", *columns(HEADING, list(map(_row, tunnel.paths)), {"PATH"})]
    title = plain(f"site {whole.site}" if whole.site else tunnel.device)
    return [f"{paint(title, BOLD)}: {_verdict(tunnel.paths)}", *(line and f"  {line}" for line in lines)]


def _verdict(paths: list[Summary]) -> str:
    if not paths:
        return "no link has been seen"
    if not (outages := sum(path.outages for path in paths)):
        return "no link outages"
    costly, seconds = sum(path.costly_outages for path in paths), sum(path.outage_seconds for path in paths)
    cost = f"{costly:,} cost packets or took the tunnel down" if costly else "none cost a packet"
    return f"{counted(outages, 'link outage')}, {duration(seconds)} in all; {cost}"


def _row(path: Summary) -> list[str]:
    return [
        plain(path.name),
        _percent(path.availability),
        f"{path.outages:,}",
        *(duration(each) if each else "-" for each in (path.outage_seconds, path.degraded_seconds)),
        scaled(path.bytes, "B"),
        f"{path.repaired:,}",
        f"{path.lost:,}",
    ]


def _percent(share: float) -> str:
    """Rounded down, so that only what never failed has 100%."""
    return f"{math.floor(share * 100_000) / 1000:g}%"
