"""What the host's own routing, and the programs that manage it, do to the tunnel."""

import contextlib
import re
from collections.abc import Container, Iterator
from ipaddress import ip_address
from pathlib import Path

from pyroute2 import IPRoute
from pyroute2.netlink.exceptions import NetlinkError

from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doubts import SHORTEST_PREFIX
from smated.cli.uplinks import find_lans, uplinks_of
from smated.config import network
from smated.config.model import Address, Config, PathConfig
from smated.core.settings import Network
from smated.linux.routing.host import EVERYWHERE, MAIN_TABLE, UNIQUE_LOCAL, Host, Link, NoExit
from smated.linux.routing.wanted import Plan

# Reserved for documentation, so that only a default route leads there.
ELSEWHERE = {4: ip_address("192.0.2.254"), 6: ip_address("2001:db8:ffff::1")}
NETWORKD = "systemd-network"  # as the kernel cuts its name
NETWORKD_FOLDERS = ("etc/systemd", "run/systemd", "usr/local/lib/systemd", "usr/lib/systemd")  # first wins
SWEEPING = ("ManageForeignRoutingPolicyRules", "ManageForeignRoutes")  # both on unless stated


def targets(config: Config) -> list[Address]:
    """The addresses whose routes `examine` needs."""
    return [
        *(route.network_address for route in config.routes),
        *map(address_in, config.routes),
        *map(_remote, config.paths),
    ]


def address_in(route: Network) -> Address:
    """One that is unlikely to be a router's own."""
    if ELSEWHERE[route.version] in route:
        return ELSEWHERE[route.version]
    return route[-3 if route.num_addresses > 4 else 0]


def examine(config: Config, host: Host, carrying: Container[str]) -> Iterator[Finding]:
    """`carrying` are the devices of the tunnels that are up."""
    yield from _shared_gateways(config, host)
    yield from _shadowed_routes(config, host)
    yield from _diverted_routes([each for each in config.tunnels if each.device in carrying], host)
    yield from _ipv6_outside(config, host)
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


def _diverted_routes(tunnels: list[Config], host: Host) -> Iterator[Finding]:
    """Asks the kernel. A network with a route of its own is meant to stay outside a wider one."""
    with IPRoute() as kernel:
        for tunnel in tunnels:
            for route in tunnel.routes:
                link = _link_to(kernel, address_in(route), host)
                if not (link and link.is_tunnel) and not _has_own_route(route, host):
                    way = f"leaves by {link.name}, outside the tunnel" if link else "has no way out"
                    remedy = (
                        "Reload the daemon. If this stays, look for another VPN's routes, and in 'ip rule'."
                    )
                    yield Finding(Verdict.FAIL, "routes", f"traffic to {route} {way}", remedy)
                    break


def _link_to(kernel: IPRoute, address: Address, host: Host) -> Link | None:
    try:
        return host.links.get(kernel.route("get", dst=str(address))[0].get_attr("RTA_OIF"))
    except NetlinkError:
        return None


def _has_own_route(route: Network, host: Host) -> bool:
    least = max(route.prefixlen, SHORTEST_PREFIX)
    return any(
        address_in(route) in each.destination for each in host.routes if each.destination.prefixlen >= least
    )


def _ipv6_outside(config: Config, host: Host) -> Iterator[Finding]:
    if config.paths and EVERYWHERE[4] in config.routes and EVERYWHERE[6] not in config.routes:
        lans = [
            lan
            for lan in find_lans(host, uplinks_of(config))
            if lan.version == 6 and lan.ip not in UNIQUE_LOCAL
        ]
        if lans and host.default_exits(6):
            cause = f"only IPv4 goes through the hub, so the IPv6 of {lans[0].network} is not protected"
            remedy = 'Add "::/0" to routes, with an IPv6 address at each end, or turn IPv6 off on the LAN.'
            yield Finding(Verdict.WARN, "routes", cause, remedy)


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
