"""Say why a tunnel or a path is not up, or why traffic does not cross it. Run it as root, at either end.

Exits with 0 if nothing failed, 1 if something did, and 2 if the file is wrong.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from smated.cli.control import ask_statuses
from smated.cli.doctor import (
    daemon,
    files,
    firewall,
    forwarding,
    kill_switch,
    offload,
    paths,
    protection,
    routing,
    sites,
    traffic,
)
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.flows import flows_of
from smated.cli.terminal import BOLD, paint
from smated.cli.uplinks import survey
from smated.config import ConfigError, load
from smated.config.faults import plain
from smated.units import counted

ANY_HOST = Finding(
    Verdict.WARN,
    "page",
    "answers to any name, so a foreign web page could read it through a visitor's browser (DNS rebinding)",
    'Add hosts = [] to [monitor], or list the names that you open it by: hosts = ["router.lan"]',
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        type=Path,
        nargs="?",
        help="one tunnel's configuration (all that run or are enabled)",
    )


def run(arguments: argparse.Namespace) -> int:
    verdicts: list[Verdict] = []
    for file in [arguments.file] if arguments.file else files.find():
        if not arguments.file:
            print("\n" * bool(verdicts) + paint(plain(str(file)), BOLD))
        for finding in _examine(file):
            print(finding, flush=True)
            verdicts.append(finding.verdict)
    failures, warnings = verdicts.count(Verdict.FAIL), verdicts.count(Verdict.WARN)
    print(f"\n{counted(failures, 'failure')}, {counted(warnings, 'warning')}.")
    return 1 if failures else 0


def _examine(file: Path) -> Iterator[Finding]:
    try:
        config = load(file)
    except ConfigError:
        yield from kill_switch.examine_drops(file, survey())
        raise
    yield from (Finding(Verdict.WARN, "file", warning) for warning in config.warnings)
    if config.metrics and config.hosts is None:
        yield ANY_HOST
    host = survey(routing.targets(sites.as_one(config)))
    status = yield from daemon.examine(config, host)
    statuses = ask_statuses(config.socket) if status else []
    up = {each.device: each for each in statuses if each.up}
    if status:
        yield from files.examine_running(config)
    yield from kill_switch.examine(config, host, is_running=bool(status))
    if not up:
        yield from files.examine_place(config, host)
    examine_paths = paths.examine_site if config.paths else paths.examine_hub
    yield from examine_paths(config, host, None if config.sites else status)
    if config.sites and status:
        yield from sites.examine(config, statuses)
    elif status:
        yield from protection.examine(status)
    yield from offload.examine(statuses)
    peers = {device: each.peer for device, each in up.items()}
    flows = [flow for each in config.tunnels for flow in flows_of(each, host, peers.get(each.device))]
    yield from traffic.examine(config, host, peers)
    yield from routing.examine(config, host, up)
    yield from forwarding.examine(sites.as_one(config), host, flows)
    yield from firewall.examine(config, host, flows, is_running=bool(status))
