"""Show paths, classes and the protection in force, of one tunnel or of all that are running."""

import argparse
import json
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import get_terminal_size

from smated.cli.control import NotRunning, ask_statuses, find_sockets, start_command
from smated.cli.overview import overview
from smated.cli.site_list import site_list
from smated.cli.terminal import clip, is_terminal
from smated.cli.trends import Trends
from smated.config import control_socket_of
from smated.config.faults import plain, quote, suggest
from smated.errors import UserError
from smated.monitor.document import Document, SiteStatus, Status, sites_among

WATCH_SECONDS = 1.0
ENTER_SCREEN, LEAVE_SCREEN = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l"  # the alternate one, no cursor
HOME, CLEAR_LINE, CLEAR_BELOW = "\x1b[H", "\x1b[2K", "\x1b[J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, nargs="?", help="one tunnel's configuration")
    parser.add_argument("--site", metavar="NAME", help="at a hub of many sites, show this one in full")
    parser.add_argument("--json", action="store_true", help="print an object for one tunnel, or else a list")
    parser.add_argument("--watch", action="store_true", help="refresh every second, with sparklines")


def run(arguments: argparse.Namespace) -> int:
    survey = _Survey(arguments.file, arguments.site)
    if arguments.watch:
        with suppress(KeyboardInterrupt):
            (_watch_json if arguments.json else _watch)(survey)
        return 0
    survey.refresh()
    if arguments.json and (survey.tunnels or not arguments.file):
        print(json.dumps(survey.document(), indent=2))
    elif survey.tunnels:
        print("\n\n".join("\n".join(survey.describe(socket)) for socket in survey.tunnels))
    if survey.problems:
        raise UserError("\n".join(survey.problems))
    return 0


class _Survey:
    """The answers of the tunnels in question. One that fails does not hide the others."""

    def __init__(self, file: Path | None, site: str | None) -> None:
        self._file, self._site = file, site
        self._socket = control_socket_of(file) if file else None
        self.tunnels: dict[Path, list[Status]] = {}
        self.problems: list[str] = []

    def refresh(self) -> None:
        self.tunnels, self.problems = {}, []
        for socket in [self._socket] if self._socket else find_sockets():
            try:
                self.tunnels[socket] = ask_statuses(socket)
            except NotRunning as error:
                if self._file:
                    self.problems.append(f"{error}; start one with '{start_command(self._file)}'")
            except UserError as error:
                self.problems.append(str(error))
        if not self.tunnels and not self.problems:
            self.problems.append(
                "no tunnel is running; if one has a monitor.socket of its own, name its file"
            )
        if self._site is not None and self.tunnels:
            self._narrow(self._site)

    def _narrow(self, name: str) -> None:
        named = [(socket, each) for socket, sites in self.tunnels.items() for each in sites_among(sites)]
        self.tunnels = {socket: [each] for socket, each in named if each.site == name}
        if not self.tunnels:
            advice = suggest(name, (each.site for _, each in named)) or "leave --site out to see what runs"
            self.problems.append(f"no hub here serves a site named {quote(name)}; {advice}")

    def single(self, socket: Path) -> Status | None:
        """The status to show in full, unless it is a list of sites that is wanted."""
        first = next(iter(self.tunnels[socket]), None)
        return first if self._site or not isinstance(first, SiteStatus) else None

    def describe(self, socket: Path) -> list[str]:
        status = self.single(socket)
        return overview(status) if status else site_list(sites_among(self.tunnels[socket]))

    def document(self) -> Document | list[Document] | None:
        documents = [status.document for each in self.tunnels.values() for status in each]
        if not self._socket:
            return documents
        if not self.tunnels:
            return None
        return documents[0] if self.single(self._socket) else documents


def _watch_json(survey: _Survey) -> None:
    while True:
        survey.refresh()
        print(json.dumps(survey.document()), flush=True)
        time.sleep(WATCH_SECONDS)


def _watch(survey: _Survey) -> None:
    trends: defaultdict[Path, Trends] = defaultdict(Trends)
    with _screen() as show:
        while True:
            survey.refresh()
            lines = []
            for socket in survey.tunnels:
                if status := survey.single(socket):
                    trends[socket].add(status, time.monotonic())
                lines += [*survey.describe(socket), *trends[socket].lines(), ""]
            show([*lines, *map(plain, survey.problems)])
            time.sleep(WATCH_SECONDS)


@contextmanager
def _screen() -> Iterator[Callable[[list[str]], None]]:
    """Shows each picture in place of the last on a terminal, and after it in a pipe."""
    if not is_terminal():
        yield lambda lines: print(*lines, sep="\n", flush=True)
        return

    def redraw(lines: list[str]) -> None:
        width, height = get_terminal_size()
        visible = [clip(line, width) for line in lines[: height - 1]]
        print(HOME + "".join(f"{CLEAR_LINE}{line}\n" for line in visible), end=CLEAR_BELOW, flush=True)

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # so that the terminal is restored then too
    try:
        print(end=ENTER_SCREEN)
        yield redraw
    finally:
        print(end=LEAVE_SCREEN, flush=True)
