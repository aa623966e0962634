"""Whether the daemon runs, and if it does not, whether it could."""

import os
from collections.abc import Generator, Iterator

from smated import __version__
from smated.cli.control import NotRunning, ask_status, start_command
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.sites import NEEDS_RESTART
from smated.config.loader import RUNTIME_DIRECTORY, SOCKET_NAME
from smated.config.model import Config
from smated.errors import UserError
from smated.linux.packets import tcp_listener
from smated.linux.packets.sockets import Listener
from smated.linux.packets.tun import Tun
from smated.linux.routing.host import Host
from smated.monitor.document import SiteStatus, Status


def examine(config: Config, host: Host) -> Generator[Finding, None, Status | None]:
    """Returns the daemon's status, if it gave one."""
    try:
        status = ask_status(config.socket)
    except NotRunning:
        if config.sites and _runs_alone(config.sites[0]):
            yield NEEDS_RESTART
        else:
            yield Finding(Verdict.FAIL, "daemon", "not running", f"Start it: {start_command(config.file)}")
            yield from _obstacles(config, host)
        return None
    except UserError as error:
        yield Finding(Verdict.FAIL, "daemon", str(error))
        return None
    if (status.end == "site") != bool(config.paths):
        cause = f"the one on {config.socket} is a {status.end}, so it runs another file"
        yield Finding(Verdict.FAIL, "daemon", cause, "Give doctor that file, or restart it with this one.")
        return None
    what = "its sites" if isinstance(status, SiteStatus) else status.device
    yield Finding(Verdict.OK, "daemon", f"runs {what} as process {status.pid}")
    if status.version != __version__:
        cause = f"is version {status.version}, but {__version__} is installed"
        yield Finding(Verdict.WARN, "daemon", cause, "Restart it.")
    if status.key_conflict and not isinstance(status, SiteStatus):
        yield _key_conflict(status)
    return status


def _runs_alone(site: Config) -> bool:
    """Whether the daemon of the one-site file that this site came from is still on its own socket."""
    try:
        return ask_status(RUNTIME_DIRECTORY / site.device / SOCKET_NAME).end == "hub"
    except UserError:
        return False


def _key_conflict(status: Status) -> Finding:
    remedy = "Stop one of them, or give each its own key with 'smated add-site' at the hub."
    if status.end == "site":
        return Finding(Verdict.FAIL, "key", "the hub is serving another site with the same key", remedy)
    cause = "a second site has the same key, and is refused; the log gives its address"
    return Finding(Verdict.WARN, "key", cause, remedy)


def _obstacles(config: Config, host: Host) -> Iterator[Finding]:
    """Tries what a start would, and so fails with the same words."""
    try:
        Tun(f"doctor{os.getpid()}").close()  # not the tunnel's own name, which a start may want meanwhile
        yield Finding(Verdict.OK, "TUN", "this user may create a device")
    except UserError as error:
        yield Finding(Verdict.FAIL, "TUN", str(error))
    for device in sorted(
        {each.device for each in config.tunnels} & {link.name for link in host.links.values()}
    ):
        remedy = "Stop the tunnel that uses it, or choose another tunnel.device."
        yield Finding(Verdict.FAIL, "device", f"{device} exists already", remedy)
    for endpoint in config.listen:
        try:
            Listener(endpoint).close()
        except UserError as error:
            yield Finding(Verdict.FAIL, "listen", str(error))
    for endpoint in config.listen_tcp:
        try:
            tcp_listener.listen(endpoint).close()
        except UserError as error:
            yield Finding(Verdict.FAIL, "listen_tcp", str(error))
