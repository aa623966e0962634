"""Builds a Config from a file's tables, and checks the settings against each other."""

from dataclasses import replace
from functools import partial
from os import X_OK, access, fsencode
from pathlib import Path

from smated.config import network, values
from smated.config.faults import Findings, Invalid, quote
from smated.config.metered import warn_of_paid_parity
from smated.config.model import Config, Endpoint
from smated.config.paths import names_of, read_paths
from smated.config.policy import read_policy
from smated.config.sites import MAX_SITES, OWN_KEYS, read_sites
from smated.config.table import Table
from smated.config.text import decode, parse_toml, read_text
from smated.config.tunnel import beside, read_options, read_tunnel
from smated.core.settings import MAX_CLASSES, MAX_PATHS, Policy, Settings

DEFAULT_DEVICE = "smate0"
MAX_LISTENERS = 16
MAX_HOSTS = 64
MAX_SOCKET_PATH_BYTES = 107  # sun_path, less the terminator
RUNTIME_DIRECTORY = Path("/run/smated")
STATE_DIRECTORY = Path("/var/lib/smated")
SOCKET_NAME = "control.sock"
_NO_SITE = (
    "this hub serves no site. Add one with 'smated add-site', or give [tunnel] a key_file and addresses"
)


def load(file: Path, content: bytes | None = None, *, lenient: bool = False) -> Config:
    """With `content`, what the file would mean if it held that.

    The daemon is `lenient`: it takes a hub that has no site, or sites whose keys cannot be read.
    """
    findings = Findings(file, lenient=lenient)
    top = _open(file, findings, content)
    path_tables, class_tables = top.tables("path", MAX_PATHS), top.tables("class", MAX_CLASSES)
    site_tables = top.tables("site", MAX_SITES)
    tunnel, monitor = top.table("tunnel"), top.table("monitor")
    if path_tables and site_tables:
        top.fault("", "a hub has [[site]] tables and a site has [[path]] tables; remove one or the other")
        raise findings.error()
    serves_sites = _serves_sites(top, tunnel)
    if serves_sites and not site_tables:
        findings.bearable_fault("", _NO_SITE)

    blank = Config(file.absolute(), _default_device(file, serves_sites))
    config = read_options(tunnel, blank) if serves_sites else read_tunnel(tunnel, blank)
    if path_tables and config.nat:
        tunnel.fault("nat", "is for a hub, which masquerades for its sites; set it in the hub's file")
    metrics = monitor.get("metrics", network.listener, None)
    config = replace(
        config,
        listen=_read_listeners(tunnel, is_site=bool(path_tables)),
        listen_tcp=_read_tcp_listeners(tunnel, metrics, is_site=bool(path_tables)),
        rekey_after=tunnel.get("rekey_after", values.rekey_interval, Settings.rekey_after),
        paths=read_paths(path_tables, config.device, [address.network for address in config.addresses]),
        policy=read_policy(tunnel, class_tables, names_of(path_tables)),
        metrics=metrics,
        hosts=monitor.get_list("hosts", network.page_host, MAX_HOSTS) if "hosts" in monitor else None,
        socket=_read_socket(file, monitor, config.device),
        state_dir=_read_state_dir(file, monitor, config.device),
        hook=_read_hook(file, monitor),
    )
    sites = read_sites(site_tables, tunnel, config) if site_tables else ()
    if findings.has_faults:
        raise findings.error()
    warn_of_paid_parity(path_tables, [path.settings for path in config.paths], config.policy or Policy())
    return replace(config, serves_sites=serves_sites, sites=sites, warnings=tuple(findings.warnings))


def control_socket_of(file: Path) -> Path:
    """Needs neither the key nor the rest of the file to be right, since a running daemon does not."""
    return _read_socket(file, *_monitor_and_device(file))


def state_dir_of(file: Path) -> Path:
    """Like `control_socket_of`, this needs neither the key nor the rest of the file to be right."""
    return _read_state_dir(file, *_monitor_and_device(file))


def _monitor_and_device(file: Path) -> tuple[Table, str]:
    top = _open(file, Findings(file))
    tunnel = top.table("tunnel")
    default = _default_device(file, _serves_sites(top, tunnel))
    return top.table("monitor"), tunnel.get("device", network.interface_name, default)


def _serves_sites(top: Table, tunnel: Table) -> bool:
    """It has [[site]] tables, or is what remains of such a file without them."""
    if not top.is_empty("site"):
        return True
    return "listen" in tunnel and top.is_empty("path") and not any(key in tunnel for key in OWN_KEYS)


def _default_device(file: Path, serves_sites: bool) -> str:
    """A hub of many sites has no device of its own, so it goes by its file, as its unit does."""
    return f"@{file.stem}" if serves_sites else DEFAULT_DEVICE


def _open(file: Path, findings: Findings, content: bytes | None = None) -> Table:
    try:
        top = Table(findings, "", "", parse_toml(read_text(file) if content is None else decode(content)))
    except Invalid as error:
        findings.fault("", str(error))
        raise findings.error() from None
    if "tunnel" not in top:
        top.fault("", "has no [tunnel] table; 'smated init' writes a file to start from")
        raise findings.error()
    return top


def _read_listeners(tunnel: Table, *, is_site: bool) -> tuple[Endpoint, ...]:
    if is_site and not tunnel.is_empty("listen"):
        tunnel.fault("listen", "a hub has listen and a site has [[path]] tables; remove one or the other")
    if not is_site and tunnel.is_empty("listen"):
        tunnel.fault("listen", 'is missing; a hub needs listen = ["0.0.0.0:7447"], a site [[path]] tables')
    return _read_endpoints(tunnel, "listen")


def _read_tcp_listeners(tunnel: Table, metrics: Endpoint | None, *, is_site: bool) -> tuple[Endpoint, ...]:
    if is_site and not tunnel.is_empty("listen_tcp"):
        tunnel.fault("listen_tcp", "is for a hub; at a site, give each [[path]] a remote_tcp")
    listeners = _read_endpoints(tunnel, "listen_tcp")
    for each in listeners:
        if metrics and (metrics in (each, _wildcard(each)) or each == _wildcard(metrics)):
            tunnel.fault("listen_tcp", f'"{each}" is taken by monitor.metrics; give one of them another port')
    return listeners


def _read_endpoints(tunnel: Table, key: str) -> tuple[Endpoint, ...]:
    listeners = tunnel.get_list(key, network.listener, MAX_LISTENERS)
    for each in listeners:
        if each != _wildcard(each) and _wildcard(each) in listeners:
            tunnel.fault(key, f'"{_wildcard(each)}" already covers "{each}"; remove one')
    return listeners


def _wildcard(endpoint: Endpoint) -> Endpoint:
    return Endpoint("::" if ":" in endpoint.host else "0.0.0.0", endpoint.port)


def _read_socket(file: Path, monitor: Table, device: str) -> Path:
    socket = monitor.get("socket", partial(beside, file), RUNTIME_DIRECTORY / device / SOCKET_NAME)
    if len(fsencode(socket)) > MAX_SOCKET_PATH_BYTES:
        monitor.fault("socket", f"{quote(str(socket))} is over {MAX_SOCKET_PATH_BYTES} bytes; shorten it")
    return socket


def _read_state_dir(file: Path, monitor: Table, device: str) -> Path:
    return monitor.get("state_dir", partial(beside, file), STATE_DIRECTORY / device)


def _read_hook(file: Path, monitor: Table) -> Path | None:
    """A hook that cannot run is no reason to keep the tunnel down."""
    hook = monitor.get("hook", partial(beside, file), None)
    if hook and not (access(hook, X_OK) and hook.is_file()):
        advice = "name one file that may be executed (chmod +x), with no arguments"
        monitor.warn("hook", f"{quote(str(hook))} cannot be run; {advice}")
    return hook
