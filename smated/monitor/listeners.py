"""Opens the monitor's two listening sockets. Each is a context that leaves nothing behind."""

import errno
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from smated.config.model import Endpoint
from smated.errors import UserError

# For root, and the daemon's own user and group.
SOCKET_MODE, DIRECTORY_MODE = 0o660, 0o750
IP_FREEBIND = 15  # ip(7). It governs IPv6 sockets too.

_SOCKET_REMEDY = "run as root, or set monitor.socket to a place that this user may write to"
_READ_ONLY_REMEDY = "leave monitor.socket out, or under systemd add its directory to ReadWritePaths="
_METRICS_REMEDIES = {
    errno.EADDRINUSE: "stop what holds that port ('ss -ltnp' names it), or change monitor.metrics",
    errno.EACCES: "give monitor.metrics a port above 1023",
}


@contextmanager
def metrics_listener(endpoint: Endpoint) -> Iterator[socket.socket]:
    """The address need not exist yet: the socket starts to answer when it does."""
    with ExitStack() as cleanup:
        try:
            listener = cleanup.enter_context(socket.socket(_family(endpoint)))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            if listener.family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind((endpoint.host, endpoint.port))
            listener.listen()
        except OSError as error:
            remedy = _METRICS_REMEDIES.get(error.errno or 0, "give monitor.metrics another address")
            raise UserError(f"cannot serve metrics on {endpoint}: {error.strerror}; {remedy}") from None
        yield listener


def is_local(endpoint: Endpoint) -> bool:
    """Whether this host has the endpoint's address now."""
    with suppress(OSError), socket.socket(_family(endpoint)) as probe:
        probe.bind((endpoint.host, 0))
        return True
    return False


def _family(endpoint: Endpoint) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET


@contextmanager
def control_listener(path: Path) -> Iterator[socket.socket]:
    with ExitStack() as cleanup:
        listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        try:
            _make_directories(path.parent, cleanup)
            _remove_stale(path)
            listener.bind(str(path))
            cleanup.callback(_remove_own, path, path.stat())
            path.chmod(SOCKET_MODE)  # nobody can connect before `listen`
            listener.listen()
        except OSError as error:
            remedy = _READ_ONLY_REMEDY if error.errno == errno.EROFS else _SOCKET_REMEDY
            cause = error.strerror or error
            raise UserError(f"cannot make the control socket {path}: {cause}; {remedy}") from None
        yield listener


def _make_directories(directory: Path, cleanup: ExitStack) -> None:
    for each in (*reversed(directory.parents), directory):
        with suppress(FileExistsError):
            each.mkdir(DIRECTORY_MODE)
            cleanup.callback(_remove_if_empty, each)
            each.chmod(DIRECTORY_MODE)  # whatever the umask


def _remove_stale(path: Path) -> None:
    """A socket that nobody listens on was left by a crash."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise UserError(f"{path} exists and is not a socket; remove it, or change monitor.socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(str(path))
    if outcome in (0, errno.EAGAIN):
        raise UserError(
            f"another daemon is running on {path}; "
            "stop it, or give this tunnel its own tunnel.device and monitor.socket"
        )
    if outcome != errno.ECONNREFUSED:
        raise OSError(outcome, os.strerror(outcome))
    path.unlink()


def _remove_own(path: Path, ours: os.stat_result) -> None:
    with suppress(OSError):
        if os.path.samestat(path.stat(), ours):
            path.unlink()


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
