"""Picks the command, loads only that one, and turns its failures into messages."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Container, Sequence
from importlib import import_module
from typing import NoReturn

from smated import __version__
from smated.config.faults import hide_keys, plain
from smated.errors import UserError

COMMANDS = {
    "init": "write a matching site file, hub file and key",
    "add-site": "add a site to a hub's file, and write the site's file and key",
    "join": "take a hub's invitation, and write this site's file and key",
    "keygen": "print a new key",
    "check": "validate a file and print the settings that it gives",
    "run": "run a tunnel in the foreground",
    "reload": "apply a changed file to its running tunnel",
    "guard": "put up or take down the kill switch and the masquerading",
    "status": "show paths, classes and the protection in force",
    "events": "list outages and what else has happened",
    "report": "sum up each link's availability, outages and data",
    "speedtest": "measure each link in both directions",
    "doctor": "say why a tunnel or a path is not up",
    "demo": "cut links under real daemons, and show that nothing is lost",
}
DESCRIPTION = "Joins two Linux routers over k links, and loses no packet when any t of them fail."
EPILOG = "Try 'smated demo', then 'smated add-site --invite' at the hub. 'smated COMMAND --help' says more."
KILLED_BY = 128  # plus the signal's number, as a shell reports it


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(plain(hide_keys(message)))


def main(words: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name need not suit the terminal's encoding
    try:
        return _run(sys.argv[1:] if words is None else words)
    except UserError as error:
        for line in str(error).splitlines():
            print(f"smated: {plain(line)}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return KILLED_BY + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit complains too
        return KILLED_BY + signal.SIGPIPE


def make_parser(loaded: Container[str]) -> argparse.ArgumentParser:
    """Only the `loaded` commands get their arguments, since importing the others takes time."""
    parser = _Parser(prog="smated", description=DESCRIPTION, epilog=EPILOG, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"smated {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if name in loaded:
            module = import_module(f"smated.cli.{name.replace('-', '_')}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def _run(words: Sequence[str]) -> int:
    parser = make_parser(words[:1])
    if not words:
        parser.print_help(sys.stderr)
        return 2
    arguments = parser.parse_args(words)
    status: int = arguments.run(arguments)
    sys.stdout.flush()
    return status
