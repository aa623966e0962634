"""Put up, or take down, what when_stopped = "drop" and nat = true leave behind while no daemon runs.

The daemon puts both up itself. This does so before it starts, as smated-guard@NAME does at boot.
If the file is wrong, its last good settings are used.
"""

import argparse
import errno
import os
import sys
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from smated.cli.control import NotRunning, ask
from smated.config import ConfigError, control_socket_of, load
from smated.config.faults import plain
from smated.errors import UserError
from smated.linux.routing import remains as records
from smated.linux.routing.installer import Installer
from smated.linux.routing.netlink import Netlink, masquerade
from smated.linux.routing.remains import Remains
from smated.linux.routing.wanted import Plan
from smated.units import counted

NEEDS_ROOT = "this changes the routing and the firewall, which needs root; use sudo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--off", action="store_true", help="take it down; with no FILE, for every tunnel")
    parser.add_argument("file", metavar="FILE", type=Path, nargs="?", help="the tunnel's configuration")


def run(arguments: argparse.Namespace) -> int:
    try:
        if arguments.off:
            _take_down(arguments.file)
        elif arguments.file:
            _put_up(arguments.file)
        else:
            raise ConfigError("name the tunnel's file, as in: smated guard /etc/smated/site.toml")
    except OSError as error:
        if error.errno == errno.EPERM:
            raise UserError(NEEDS_ROOT) from None
        raise UserError(f"{error.filename or 'the kernel refuses'}: {error.strerror}") from None
    return 0


def _put_up(file: Path) -> None:
    try:
        config = load(file, lenient=True)
    except ConfigError as error:
        if not (last_good := records.recall(file)):
            raise
        for line in (*str(error).splitlines(), "so the last good settings are used"):
            print(f"smated: {plain(line)}", file=sys.stderr)
        _install([last_good])
        print(_describe(last_good))
    else:
        remains = records.remains_of(config)
        _install([remains])
        print(_describe(remains))
        records.record(remains, config.state_dir)


def _take_down(file: Path | None) -> None:
    with closing(Netlink()) as netlink:
        every = netlink.survey().switches | masquerade.numbers() | records.recorded_numbers()
    numbers = {records.number_of(file)} if file else every
    _install(map(Remains, numbers))
    for number in numbers:
        records.forget(number, *([records.directory_of(file)] if file else []))
    print("No kill switch and no masquerading are left" + (f" for {file}." if file else "."))
    if file and _is_running(file):
        print("Its daemon is running, and puts back what the file asks for. Stop it, or edit and reload.")


def _install(wanted: Iterable[Remains]) -> None:
    installer = Installer()
    with closing(installer.netlink):
        for remains in wanted:
            host = installer.netlink.survey()
            installer.apply(host, Plan(host, (), remains), {})
            if any(os.strerror(errno.EPERM) in each for each in installer.refusals):
                raise UserError(NEEDS_ROOT)
            if installer.refusals:
                raise UserError(min(installer.refusals))


def _is_running(file: Path) -> bool:
    with suppress(ConfigError, NotRunning):
        return bool(ask(control_socket_of(file), "status"))
    return False


def _describe(remains: Remains) -> str:
    networks, devices = counted(len(remains.dropped), "network"), counted(len(remains.masqueraded), "device")
    lines = [f"The kill switch is up for {networks}."] if remains.dropped else []
    lines += [f"Masquerading is on for {devices}."] if remains.masqueraded else []
    return "\n".join(lines) or "The file asks for no kill switch and no masquerading."
