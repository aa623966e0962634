"""The client's side of the control socket."""

import json
import socket
from contextlib import suppress
from pathlib import Path

from smated.config import ConfigError, control_socket_of
from smated.config.loader import RUNTIME_DIRECTORY, SOCKET_NAME
from smated.errors import UserError
from smated.monitor.document import Status, read_status

UNIT_DIRECTORY = Path("/etc/smated")  # where smated@NAME reads NAME.toml
PATIENCE_SECONDS = 10.0  # a large hub rests for some seconds after a scrape


class NotRunning(UserError):
    """Nothing listens on the socket."""


def ask_status(path: Path) -> Status:
    """Of the first site, at a hub of many."""
    if statuses := ask_statuses(path):
        return statuses[0]
    raise UserError(f"the hub on {path} serves no site; if its file has any, reload it")


def ask_statuses(path: Path) -> list[Status]:
    """Of the daemon's one tunnel, or of each of its sites."""
    answer = ask(path, "status")
    try:
        document = json.loads(answer)
        return [read_status(each) for each in (document if isinstance(document, list) else [document])]
    except (ValueError, TypeError):
        raise _broken_off(path) from None


def ask(path: Path, request: str, patience: float = PATIENCE_SECONDS) -> bytes:
    """A daemon that does not know the request answers with nothing."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(patience)
            connection.connect(str(path))
            connection.sendall(f"{request}\n".encode())
            with connection.makefile("rb") as answer:
                return answer.read()
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise NotRunning(f"no daemon listens on {path}") from None
    except PermissionError:
        raise _forbidden(path) from None
    except (TimeoutError, BlockingIOError):
        raise UserError(f"the daemon on {path} does not answer; if it is frozen, restart it") from None
    except OSError:
        raise _broken_off(path) from None


def find_sockets() -> list[Path]:
    """The default socket of every device, and those that the units' files have put elsewhere."""
    try:
        sockets = {directory / SOCKET_NAME for directory in RUNTIME_DIRECTORY.iterdir()}
    except PermissionError:
        raise _forbidden(RUNTIME_DIRECTORY) from None
    except OSError:
        sockets = set()
    for file in UNIT_DIRECTORY.glob("*.toml"):
        with suppress(ConfigError):
            sockets.add(control_socket_of(file))
    return sorted(sockets)


def start_command(file: Path) -> str:
    if file.absolute().parent == UNIT_DIRECTORY and file.suffix == ".toml":
        return f"systemctl start smated@{file.stem}"
    return f"smated run {file}"


def _broken_off(path: Path) -> UserError:
    return UserError(f"no answer came from {path}; if the daemon is just stopping, try again")


def _forbidden(path: Path) -> UserError:
    return UserError(f"{path} is only for root and the daemon's own user and group; use sudo")
