"""Measure each link in both directions, and then all together. Run it at the site; it takes half a minute.

Traffic goes first meanwhile. Metered links are left alone unless they are named.
"""

import argparse
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from smated.cli.control import PATIENCE_SECONDS, NotRunning, ask, ask_status, find_sockets, start_command
from smated.cli.speedtest.progress import Progress
from smated.cli.speedtest.results import Results, is_paid_for
from smated.cli.speedtest.summary import summary
from smated.config import control_socket_of
from smated.config.faults import quote, suggest
from smated.core.snapshot import PathSnapshot
from smated.core.speedtest import LONGEST_SECONDS, Answer, Direction, Measured, Request
from smated.errors import UserError
from smated.monitor.document import Status

IDLE_SECONDS = 1.0
TEST_SECONDS = 28.0  # of all the steps that load a link,
STEP_SECONDS = (2.0, 4.0)  # as long as each is within these


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, nargs="?", help="the site's configuration")
    parser.add_argument(
        "--path", metavar="NAME", action="append", default=[], help="measure only this link; may be repeated"
    )
    parser.add_argument("--json", action="store_true", help="print the results as one object")


def run(arguments: argparse.Namespace) -> int:
    socket, status = _site_of(arguments.file) if arguments.file else _only_site()
    names, skipped = _choose(status, arguments.path)
    results = Results(status, skipped)
    _measure(socket, names, results)
    results.count_data(ask_status(socket))
    print(json.dumps(results.document(), indent=2) if arguments.json else "\n".join(summary(results)))
    if results.failed:
        raise UserError(f"{', '.join(results.failed)} went down during the test; 'smated doctor' may say why")
    return 0


def _site_of(file: Path) -> tuple[Path, Status]:
    socket = control_socket_of(file)
    try:
        status = ask_status(socket)
    except NotRunning as error:
        raise UserError(f"{error}; start one with '{start_command(file)}'") from None
    if status.end != "site":
        raise UserError("this is a hub; run the test at the site, which measures both directions")
    return socket, status


def _only_site() -> tuple[Path, Status]:
    sites = []
    for socket in find_sockets():
        with suppress(NotRunning):
            if (status := ask_status(socket)).end == "site":
                sites.append((socket, status))
    if not sites:
        raise UserError("no site's tunnel is running here; run the test at the site, or name its file")
    if len(sites) > 1:
        devices = ", ".join(status.device for _, status in sites)
        raise UserError(f"several tunnels are running ({devices}); name the file of one")
    return sites[0]


def _choose(status: Status, named: list[str]) -> tuple[list[str], dict[str, str]]:
    """The paths to measure, and why each of the others is not."""
    known = [path.name for path in status.paths]
    for name in named:
        if name not in known:
            advice = suggest(name, known) or f"its paths are {', '.join(known)}"
            raise UserError(f"this tunnel has no path named {quote(name)}; {advice}")
    paths = [path for path in status.paths if not named or path.name in named]
    skipped = {path.name: reason for path in paths if (reason := _obstacle(path, bool(named)))}
    if len(skipped) == len(paths):
        reasons = [f"{name} is {reason}" for name, reason in skipped.items()]
        raise UserError("\n".join(["there is no link to measure", *reasons]))
    return [path.name for path in paths if path.name not in skipped], skipped


def _obstacle(path: PathSnapshot, is_named: bool) -> str:
    if path.state != "up":
        return "not up"
    return (
        "metered or rationed, so it is measured only with --path"
        if is_paid_for(path) and not is_named
        else ""
    )


def _measure(socket: Path, names: list[str], results: Results) -> None:
    groups = [[name] for name in names] + [names] * (len(names) > 1)
    seconds = min(max(TEST_SECONDS / (2 * len(groups)), STEP_SECONDS[0]), STEP_SECONDS[1])
    idle = Request(names, "idle", IDLE_SECONDS)
    results.add(idle, _ask(socket, idle))
    directions: list[Direction] = ["download", "upload"] if results.has_downloads else ["upload"]
    steps = [Request(group, direction, seconds) for group in groups for direction in directions]
    progress = Progress(len(steps))
    for step in steps:
        subject = "all together" if len(step.names) > 1 else step.names[0]
        with progress.step(f"{subject}, {step.direction}", seconds):
            results.add(step, _ask(socket, step))


def _ask(socket: Path, request: Request) -> Answer:
    text = ask(socket, f"speedtest {json.dumps(asdict(request))}", LONGEST_SECONDS + PATIENCE_SECONDS)
    if not text:
        raise UserError("the daemon has stopped, or is older than the speed test; restart it")
    answer = json.loads(text)
    if answer["refusal"]:
        raise UserError(answer["refusal"])
    return Answer({name: Measured(**each) for name, each in answer["paths"].items()}, answer["has_downloads"])
