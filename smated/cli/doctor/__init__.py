"""Say why a tunnel or a path is not up, or why traffic does not cross it. Run it as root, at either end.

Exits with 0 if nothing failed, 1 if something did, and 2 if the file is wrong.
"""

import argparse
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from smated.cli.control import ask_statuses
from smated.cli.doctor import daemon, forwarding, paths, protection, routing, sites
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.terminal import counted
from smated.config import load
from smated.config.model import Config
from smated.linux.routing.netlink import Netlink

ANY_HOST = Finding(
    Verdict.WARN,
    "page",
    "answers to any name, so a foreign web page could read it through a visitor's browser (DNS rebinding)",
    'Add hosts = [] to [monitor], or list the names that you open it by: hosts = ["router.lan"]',
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tunnel's configuration")


def run(arguments: argparse.Namespace) -> int:
    verdicts = []
    for finding in _examine(load(arguments.file)):
        print(finding, flush=True)
        verdicts.append(finding.verdict)
    failures, warnings = verdicts.count(Verdict.FAIL), verdicts.count(Verdict.WARN)
    print(f"\n{counted(failures, 'failure')}, {counted(warnings, 'warning')}.")
    return 1 if failures else 0


def _examine(config: Config) -> Iterator[Finding]:
    yield from (Finding(Verdict.WARN, "file", warning) for warning in config.warnings)
    if config.metrics and config.hosts is None:
        yield ANY_HOST
    with closing(Netlink()) as netlink:
        host = netlink.survey(routing.targets(sites.as_one(config)))
    status = yield from daemon.examine(config, host)
    examine_paths = paths.examine_site if config.paths else paths.examine_hub
    yield from examine_paths(config, host, None if config.sites else status)
    if config.sites and status:
        yield from sites.examine(config, ask_statuses(config.socket))
    elif status:
        yield from protection.examine(status)
    yield from routing.examine(config, host)
    yield from forwarding.examine(sites.as_one(config), host)
