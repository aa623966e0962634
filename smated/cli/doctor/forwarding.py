"""What stops traffic beyond the two routers while the tunnel itself is up."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from smated.cli.doctor import nat
from smated.cli.doctor.finding import Finding, Verdict
from smated.config.model import Config
from smated.linux.routing.host import EVERYWHERE, Host

SYSCTL = Path("/proc/sys")
FORWARDING = {4: "net/ipv4/ip_forward", 6: "net/ipv6/conf/all/forwarding"}
STRICT = 1
UNLESS_FORWARDING = 1  # of accept_ra


def examine(config: Config, host: Host) -> Iterator[Finding]:
    for version in sorted({route.version for route in config.routes} or {config.addresses[0].version}):
        yield _forwarding(config, host, version)
    yield _reverse_path_filter(config)
    if config.listen:
        yield from nat.examine(config, host)
    elif EVERYWHERE[4] in config.routes:
        remedy = "The hub must forward it, with NAT. 'smated doctor' at the hub checks both."
        yield Finding(Verdict.OK, "routes", "all traffic goes through the hub", remedy)


def _forwarding(config: Config, host: Host, version: int) -> Finding:
    if _sysctl(FORWARDING[version]):
        return Finding(Verdict.OK, "forwarding", f"on for IPv{version}")
    is_router = config.routes and (config.listen or _has_lan(config, host, version))
    return Finding(
        Verdict.FAIL if is_router else Verdict.WARN,
        "forwarding",
        f"off for IPv{version}, so only this host itself can use the tunnel",
        _remedy({**(_keep_advertisements(config, host) if version == 6 else {}), FORWARDING[version]: 1}),
    )


def _keep_advertisements(config: Config, host: Host) -> dict[str, int]:
    """These must come first: forwarding drops the routes that the kernel has from router advertisements.

    Where accept_ra is 0 they are unwanted, or a network manager reads them itself.
    """
    uplinks = {way.link.name for version in EVERYWHERE for way in host.default_exits(version)}
    uplinks |= {path.interface for path in config.paths if path.interface}
    names = (f"net/ipv6/conf/{uplink}/accept_ra" for uplink in sorted(uplinks))
    return {name: 2 for name in names if _sysctl(name) == UNLESS_FORWARDING}


def _remedy(settings: dict[str, int]) -> str:
    swapped = str.maketrans("/.", "./")  # sysctl(8) writes a dot in an interface's name as a slash
    words = (shlex.quote(f"{name.translate(swapped)}={value}") for name, value in settings.items())
    return f"Run this, and keep the same in /etc/sysctl.d:\nsysctl -w {' '.join(words)}"


def _has_lan(config: Config, host: Host, version: int) -> bool:
    taken = {config.device, "lo", *(way.link.name for way in host.default_exits(version))}
    taken |= {path.interface for path in config.paths if path.interface}
    return any(
        host.links[held.link].name not in taken
        for held in host.addresses
        if held.address.version == version and not held.address.is_link_local
    )


def _reverse_path_filter(config: Config) -> Finding:
    """The daemon's own rules keep a strict filter from harming the paths. What is inside is left."""
    own = _sysctl(f"net/ipv4/conf/{config.device}/rp_filter")
    device = _sysctl("net/ipv4/conf/default/rp_filter") if own is None else own
    if max(_sysctl("net/ipv4/conf/all/rp_filter") or 0, device or 0) != STRICT:
        return Finding(Verdict.OK, "rp_filter", f"not strict on {config.device}")
    if EVERYWHERE[4] in config.routes:
        return Finding(Verdict.OK, "rp_filter", f"strict, but every source is routed to {config.device}")
    loosen = {f"net/ipv4/conf/{'default' if own is None else config.device}/rp_filter": 2}  # not the uplinks
    return Finding(
        Verdict.WARN,
        "rp_filter",
        f"strict on {config.device}, so packets from networks that are not in tunnel.routes are dropped",
        f"List every far network in tunnel.routes, or loosen it. {_remedy(loosen)}",
    )


def _sysctl(name: str) -> int | None:
    try:
        return int((SYSCTL / name).read_text())
    except FileNotFoundError:
        return None
