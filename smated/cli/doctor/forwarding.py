"""What stops traffic beyond the two routers while the tunnel itself is up."""

import shlex
from collections.abc import Iterator, Sequence

from smated.cli import sysctl
from smated.cli.doctor.files import is_units
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.flows import Flow
from smated.cli.sysctl import FORWARDING
from smated.cli.uplinks import find_lans, uplinks_of
from smated.config.model import Config
from smated.linux.routing.host import EVERYWHERE, Host

STRICT = 1
UNLESS_FORWARDING = 1  # of accept_ra


def examine(config: Config, host: Host, flows: Sequence[Flow]) -> Iterator[Finding]:
    routed = {route.version for route in config.routes}
    lans = {lan.version for lan in find_lans(host, uplinks_of(config))}
    needed = (routed if config.listen else routed & lans) | {f.source.version for f in flows if f.is_certain}
    for version in sorted(routed | needed or {config.addresses[0].version}):
        yield _forwarding(config, host, version, is_needed=version in needed)
    yield _reverse_path_filter(config)
    if config.paths and EVERYWHERE[4] in config.routes:
        remedy = "The hub's firewall must let it pass, with NAT. 'smated doctor' at the hub checks both."
        yield Finding(Verdict.OK, "routes", "all traffic goes through the hub", remedy)


def _forwarding(config: Config, host: Host, version: int, *, is_needed: bool) -> Finding:
    name = FORWARDING[version]
    if not sysctl.read(name):
        return Finding(
            Verdict.FAIL if is_needed else Verdict.WARN,
            "forwarding",
            f"off for IPv{version}, so only this host itself can use the tunnel",
            _remedy({**(_keep_advertisements(config, host) if version == 6 else {}), name: 1}),
        )
    if is_needed and is_units(config) and not sysctl.is_set_at_boot(name):
        return Finding(
            Verdict.WARN,
            "forwarding",
            f"on for IPv{version}, but no file in /etc/sysctl.d turns it on after a reboot",
            "Unless a firewall or network manager does that, run:\n"
            f"echo {name.replace('/', '.')}=1 >> {sysctl.OUR_FILE}",
        )
    return Finding(Verdict.OK, "forwarding", f"on for IPv{version}")


def _keep_advertisements(config: Config, host: Host) -> dict[str, int]:
    """These must come first: forwarding drops the routes that the kernel has from router advertisements.

    Where accept_ra is 0 they are unwanted, or a network manager reads them itself.
    """
    uplinks = {way.link.name for version in EVERYWHERE for way in host.default_exits(version)}
    uplinks |= set(uplinks_of(config))
    names = (f"net/ipv6/conf/{uplink}/accept_ra" for uplink in sorted(uplinks))
    return {name: 2 for name in names if sysctl.read(name) == UNLESS_FORWARDING}


def _remedy(settings: dict[str, int]) -> str:
    swapped = str.maketrans("/.", "./")  # sysctl(8) writes a dot in an interface's name as a slash
    words = (shlex.quote(f"{name.translate(swapped)}={value}") for name, value in settings.items())
    return f"Run this, and keep the same in /etc/sysctl.d:\nsysctl -w {' '.join(words)}"


def _reverse_path_filter(config: Config) -> Finding:
    """The daemon's own rules keep a strict filter from harming the paths. What is inside is left."""
    own = sysctl.read(f"net/ipv4/conf/{config.device}/rp_filter")
    device = sysctl.read("net/ipv4/conf/default/rp_filter") if own is None else own
    if max(sysctl.read("net/ipv4/conf/all/rp_filter") or 0, device or 0) != STRICT:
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
