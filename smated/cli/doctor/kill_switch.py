"""Whether a kill switch is up, and whether it is what drops traffic."""

from collections.abc import Iterator
from pathlib import Path

from smated.cli.doctor.finding import Finding, Verdict
from smated.config.model import Config
from smated.linux.routing.host import Host
from smated.linux.routing.remains import number_of, remains_of

SUBJECT = "kill switch"
MOST_NAMED = 3  # networks


def examine(config: Config, host: Host, *, is_running: bool) -> Iterator[Finding]:
    yield from examine_drops(config.file, host)
    remains = remains_of(config)
    if not remains.dropped or _dropped(host, {remains.number}):
        return
    if remains.number in host.switches:
        yield Finding(Verdict.OK, SUBJECT, "is up, so nothing is forwarded in clear while no daemon runs")
    elif not is_running:
        remedy = f"Put it up: smated guard {config.file}"
        yield Finding(Verdict.WARN, SUBJECT, "is not up, so traffic for the routes leaves in clear", remedy)


def examine_drops(file: Path, host: Host) -> Iterator[Finding]:
    """The file may be wrong, which is when this matters most."""
    own = {number_of(file)}
    if networks := _dropped(host, own):
        cause = f"drops what this host would forward to {networks}, because no tunnel carries that"
        remedy = f"Start the daemon. Or, to let that traffic out unencrypted: smated guard --off {file}"
        yield Finding(Verdict.FAIL, SUBJECT, cause, remedy)
    if networks := _dropped(host, host.switches - own):
        cause = f"that of another file drops what this host would forward to {networks}"
        remedy = "Start that file's daemon. Or take every kill switch down: smated guard --off"
        yield Finding(Verdict.WARN, SUBJECT, cause, remedy)


def _dropped(host: Host, switches: set[int]) -> str:
    """Names the networks of these switches that no tunnel carries."""
    routes = host.installed_routes
    carried = {each.destination for each in routes if each.switch is None and host.links[each.link].is_tunnel}
    names = sorted(map(str, {each.destination for each in routes if each.switch in switches} - carried))
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
