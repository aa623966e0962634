"""What the host's own routing, and the programs that manage it, do to the tunnel."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from smated.cli.doctor.finding import Finding, Verdict
from smated.config import network
from smated.config.model import Address, Config, PathConfig
from smated.linux.routing.host import EVERYWHERE, MAIN_TABLE, Host, NoExit
from smated.linux.routing.wanted import Plan

NETWORKD = "systemd-network"  # as the kernel cuts its name
NETWORKD_FOLDERS = ("etc/systemd", "run/systemd", "usr/local/lib/systemd", "usr/lib/systemd")  # first wins
SWEEPING = ("ManageForeignRoutingPolicyRules", "ManageForeignRoutes")  # both on unless stated


def targets(config: Config) -> list[Address]:
    """The addresses whose routes `examine` needs."""
    return [*(route.network_address for route in config.routes), *map(_remote, config.paths)]


def examine(config: Config, host: Host) -> Iterator[Finding]:
    yield from _shared_gateways(config, host)
    yield from _shadowed_routes(config, host)
    if root := _root_of(NETWORKD):
        yield _networkd(root)


def _remote(path: PathConfig) -> Address:
    """For a name, an address that only a default route covers."""
    return network.literal(path.remote.host) or EVERYWHERE[path.source.version if path.source else 4][0]


def _shared_gateways(config: Config, host: Host) -> Iterator[Finding]:
    plan = Plan(host, ())
    for path in config.paths:
        with contextlib.suppress(NoExit):  # which the path's own line reports
            remote = _remote(path)
            plan.dial(host.find_exit(remote, path.interface, path.source), remote, path.settings.name)
    remedy = (
        "If each has a modem of its own, give each path a source address, and route that by its modem:\n"
        "ip route add default via MODEM table N; ip rule add from SOURCE table N"
    )
    yield from (Finding(Verdict.WARN, "gateways", cause, remedy) for cause in plan.shared_gateways())


def _shadowed_routes(config: Config, host: Host) -> Iterator[Finding]:
    wanted = {route for each in config.tunnels for route in each.routes if route.prefixlen}
    devices = {each.device for each in config.tunnels}
    for route in host.routes:
        link = host.links[route.link].name
        if route.table == MAIN_TABLE and route.destination in wanted and link not in devices:
            remedy = "List only the far end's networks in tunnel.routes. If both ends use this one, renumber."
            yield Finding(Verdict.WARN, "routes", f"{route.destination} is also reached by {link}", remedy)


def _root_of(program: str) -> Path | None:
    """The file system as that program sees it, if it runs in our network namespace."""
    ours = Path("/proc/thread-self/ns/net").readlink()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is not ours to see
            if (process / "comm").read_text().strip() == program and (process / "ns/net").readlink() == ours:
                return process / "root"
    return None


def _networkd(root: Path) -> Finding:
    if not (sweeping := sweeping_settings(root)):
        return Finding(Verdict.OK, "networkd", "leaves other programs' rules and routes alone")
    lines = "".join(f"{setting}=no\\n" for setting in SWEEPING)
    folder = "/etc/systemd/networkd.conf.d"
    return Finding(
        Verdict.WARN,
        "networkd",
        f"deletes what it did not make whenever a link changes ({', '.join(sweeping)})",
        "The daemon puts its own back, but not yours. To stop it from networkd's next start, run:\n"
        f"mkdir -p {folder} && printf '[Network]\\n{lines}' > {folder}/smated.conf",
    )


def sweeping_settings(root: Path) -> list[str]:
    """Those that are on, by the rules of networkd.conf(5)."""
    folders = [root / folder for folder in NETWORKD_FOLDERS]
    main = [file for folder in folders if (file := folder / "networkd.conf").is_file()][:1]
    extra = {file.name: file for folder in folders[::-1] for file in folder.glob("networkd.conf.d/*.conf")}
    stated: dict[str, str] = {}
    for file in (*main, *(extra[name] for name in sorted(extra))):
        with contextlib.suppress(OSError):
            stated.update(
                re.findall(r"^\s*(\w+)\s*=[ \t]*(\w*)", file.read_text(errors="replace"), re.MULTILINE)
            )
    off = ("0", "no", "n", "false", "f", "off")
    return [setting for setting in SWEEPING if stated.get(setting, "").lower() not in off]
