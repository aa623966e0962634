"""Which file to examine, whether it is the one for this host, and whether the daemon runs what it says."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from smated.cli.control import UNIT_DIRECTORY, ask, find_sockets
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.probe import Unresolved, resolve
from smated.cli.uplinks import uplinks_of
from smated.config import ConfigError, load
from smated.config.model import Config
from smated.config.summary import summary
from smated.errors import UserError
from smated.linux.routing.host import Host

UNITS = Path("/etc/systemd/system")
BOOTED_BY_SYSTEMD = Path("/run/systemd/system")
MOST_NAMED = 6
SWAPPED = "If the two files were swapped, run each at the other end."


def find() -> list[Path]:
    """Those of the tunnels that run or would after a reboot, or else the only one there is."""
    found = {Path(answer["file"]) for socket in find_sockets() if (answer := _in_force(socket))}
    present = sorted(UNIT_DIRECTORY.glob("*.toml"))
    found |= {file for file in present if _is_enabled(file)}
    if not found and len(present) != 1:
        choice = f"one of {', '.join(map(str, present))}" if present else "its file"
        raise ConfigError(f"no tunnel is running or enabled; name {choice}, as in 'smated doctor FILE'")
    return sorted(found) or present


def examine_running(config: Config) -> Iterator[Finding]:
    if is_units(config) and not _is_enabled(config.file):
        remedy = f"systemctl enable smated@{config.file.stem}"
        yield Finding(Verdict.WARN, "boot", "the tunnel runs, but will not start after a reboot", remedy)
    if not (running := _in_force(config.socket)):
        return
    theirs = Path(running["file"])
    is_same_file = theirs.resolve() == config.file.resolve()
    ours, in_force = summary(load(theirs) if is_same_file else config), running["settings"]
    changed = [name for name in ours | in_force if ours.get(name) != in_force.get(name)]
    if not changed:
        yield Finding(Verdict.OK, "file", "is what the daemon runs")
        return
    verb = "restart" if set(changed) & set(running["fixed"]) else "reload"
    if not is_same_file:
        remedy = f"It runs {theirs}. Give doctor that file, or restart the daemon with this one."
    elif is_units(config):
        remedy = f"systemctl {verb} smated@{config.file.stem}"
    else:
        remedy = "Restart the daemon." if verb == "restart" else "Reload the daemon: send it SIGHUP."
    names = ", ".join(changed[:MOST_NAMED]) + " and more" * (len(changed) > MOST_NAMED)
    yield Finding(Verdict.FAIL, "file", f"differs from what the daemon runs, in {names}", remedy)


def examine_place(config: Config, host: Host) -> Iterator[Finding]:
    """For a tunnel that is not up."""
    if config.paths and _is_hub_of(config, host):
        cause = f"is a site's, but this host is the hub that it dials, {config.paths[0].remote.host}"
        yield Finding(Verdict.FAIL, "file", cause, SWAPPED)
    elif config.paths and uplinks_of(config) and not _links_of(config, host):
        yield Finding(Verdict.WARN, "file", "is a site's, but this host has none of its uplinks", SWAPPED)
    elif config.listen and (sign := _sign_of_a_site(config, host)):
        yield Finding(Verdict.WARN, "file", f"is a hub's, but this host has {sign}, as a site would", SWAPPED)


def is_units(config: Config) -> bool:
    return config.file.resolve().parent == UNIT_DIRECTORY and BOOTED_BY_SYSTEMD.exists()


def _is_enabled(file: Path) -> bool:
    return any(link.name == f"smated@{file.stem}.service" for link in UNITS.glob("*.wants/smated@*"))


def _in_force(socket: Path) -> dict[str, Any] | None:
    """None if no daemon answers, or it is of one of the first two releases."""
    try:
        return dict(json.loads(ask(socket, "config")))
    except (UserError, ValueError):
        return None


def _is_hub_of(site: Config, host: Host) -> bool:
    with suppress(Unresolved):
        return not {each.address.ip for each in host.addresses}.isdisjoint(resolve(site.paths[0].remote.host))
    return False


def _links_of(site: Config, host: Host) -> set[str]:
    return {link.name for link in host.links.values()}.intersection(uplinks_of(site))


def _sign_of_a_site(hub: Config, host: Host) -> str | None:
    for route in (route for tunnel in hub.tunnels for route in tunnel.routes):
        if any(each.address.network == route for each in host.connected):
            return f"the site's network {route}"
    uplinks = dict.fromkeys(way.link.name for way in host.default_exits(4))
    return f"several uplinks ({', '.join(uplinks)})" if len(uplinks) > 1 and not hub.sites else None
