"""What `events` and `report` share: their arguments, and finding the histories to read."""

import argparse
import re
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from smated.cli.control import UNIT_DIRECTORY, ask
from smated.config import ConfigError, control_socket_of, state_dir_of
from smated.config.faults import quote
from smated.config.loader import RUNTIME_DIRECTORY, SOCKET_NAME, STATE_DIRECTORY
from smated.errors import UserError
from smated.history import store
from smated.history.clock import EARLIEST

FLUSH_SECONDS = 5.0  # after which the history of a frozen daemon is read as it is
_SECONDS_IN = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
_AGE = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([a-z]+)")


def add_common_arguments(parser: argparse.ArgumentParser, since: str) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, nargs="?", help="one tunnel's configuration")
    text = f"how far back: like 90m, 12h, 7d or 2026-05-01 (default: {since})"
    parser.add_argument("--since", metavar="WHEN", type=_since, default=since, help=text)
    parser.add_argument("--site", metavar="NAME", help="at a hub of many sites, only this one")


def _since(written: str) -> float:
    """In seconds since 1970."""
    if (age := _AGE.fullmatch(written.strip().lower())) and age[2] in _SECONDS_IN:
        now = time.time()
        return max(now - float(age[1]) * _SECONDS_IN[age[2]], 0.0) if now >= EARLIEST else 0.0
    with suppress(ValueError, OverflowError):
        return datetime.fromisoformat(written.strip()).timestamp()
    raise argparse.ArgumentTypeError(
        f"{quote(written)} is no age or date; write it like 12h, 7d or 2026-05-01"
    )


def histories(file: Path | None) -> list[Path]:
    """Of that file's daemon, or of every one that is known. Those that run first write what they hold."""
    sockets = {state_dir_of(file): control_socket_of(file)} if file else _every_daemon()
    for socket in sockets.values():
        with suppress(UserError):
            ask(socket, "flush", FLUSH_SECONDS)
    return [directory / store.FILE_NAME for directory in sockets]


def _every_daemon() -> dict[Path, Path]:
    """Each one's `state_dir`, with its socket."""
    try:
        names = sorted(each.name for each in STATE_DIRECTORY.iterdir()) if STATE_DIRECTORY.exists() else []
        sockets = {STATE_DIRECTORY / name: RUNTIME_DIRECTORY / name / SOCKET_NAME for name in names}
        for file in sorted(UNIT_DIRECTORY.glob("*.toml")):
            with suppress(ConfigError):
                sockets[state_dir_of(file)] = control_socket_of(file)
        kept = {folder: socket for folder, socket in sockets.items() if (folder / store.FILE_NAME).exists()}
    except PermissionError as error:
        raise UserError(f"{error.filename} is only for root and the daemon's own user; use sudo") from None
    if not kept:
        raise UserError(
            f"there is no history in {STATE_DIRECTORY}; if a tunnel has a state_dir, name its file"
        )
    return kept


def local_time(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
