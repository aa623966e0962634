"""List what happened: outages, verdicts, protection, allowances, starts and reloads. No daemon need run."""

import argparse
import heapq
import time
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

from smated.cli.recall import add_common_arguments, histories, local_time
from smated.cli.terminal import DIM, RED, YELLOW, paint
from smated.config.faults import plain
from smated.history import store
from smated.history.events import Event

FOLLOW_SECONDS = 1.0
COLOURS = {
    **dict.fromkeys(("path_down", "tunnel_down", "allowance_spent", "reload_failed"), RED),
    **dict.fromkeys(("path_degraded", "protection_fell", "allowance_warning"), YELLOW),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common_arguments(parser, since="7d")
    parser.add_argument("--follow", action="store_true", help="go on to print events as they happen")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each event")


def run(arguments: argparse.Namespace) -> int:
    printed = dict.fromkeys(histories(arguments.file), 0)  # the number of each file's last event
    if not arguments.follow:
        _print_news(printed, arguments)
        return 0
    with suppress(KeyboardInterrupt):
        while True:
            with suppress(store.NoHistory):  # its daemon is yet to start
                _print_news(printed, arguments)
            time.sleep(FOLLOW_SECONDS)
    return 0


def _print_news(printed: dict[Path, int], arguments: argparse.Namespace) -> None:
    found = {
        file: store.read_events(file, arguments.since, arguments.site, last) for file, last in printed.items()
    }
    printed |= {file: max(events) for file, events in found.items() if events}
    for event in heapq.merge(*(each.values() for each in found.values()), key=attrgetter("time")):
        print(event.line() if arguments.json else _describe(event, len(printed) > 1), flush=arguments.follow)


def _describe(event: Event, with_device: bool) -> str:
    text = plain(f"{event.device}: {event.text}" if with_device else event.text)
    colour = COLOURS.get(event.event)
    return f"{paint(local_time(event.time), DIM)}  {paint(text, colour) if colour else text}"
