"""Have the running daemon read its file again, and wait for the outcome.

Exits with 0 if the daemon took the file, with 2 if the file is wrong, and with 1 if the daemon refused it.
"""

import argparse
import json
import os
import signal
import sys
from pathlib import Path

from smated.cli.control import NotRunning, ask
from smated.config import load
from smated.config.faults import plain
from smated.errors import UserError

PATIENCE_SECONDS = 80.0  # a large hub on a slow router; systemd waits for 90


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tunnel's configuration")


def run(arguments: argparse.Namespace) -> int:
    socket = load(arguments.file, lenient=True).socket
    process = os.environ.get("MAINPID", "")  # systemd's word for the daemon that is meant
    try:
        answer = ask(socket, f"reload {process}", PATIENCE_SECONDS)
    except NotRunning:
        if not process:
            raise
        answer = b""
    if answer:
        _report(answer)
    elif process:
        _signal(process, socket)
    else:
        raise UserError(f"the daemon on {socket} gave no outcome; if it is an older release, send it SIGHUP")
    return 0


def _report(answer: bytes) -> None:
    try:
        outcome = json.loads(answer)
    except ValueError:
        raise UserError("the daemon broke its answer off; see its log") from None
    if outcome["refusal"]:
        raise UserError(outcome["refusal"])
    for warning in outcome["warnings"]:
        _warn(warning)
    print("Reloaded.")


def _signal(process: str, socket: Path) -> None:
    """For a daemon of an older release, or one whose file now names another socket."""
    try:
        os.kill(int(process), signal.SIGHUP)
    except (OSError, ValueError) as error:
        raise UserError(f"cannot reach the daemon by {socket}, or signal it: {error}") from None
    _warn(f"the daemon does not answer this request on {socket}, so it got SIGHUP; its log has the outcome")


def _warn(text: str) -> None:
    print(f"smated: warning: {plain(text)}", file=sys.stderr)
