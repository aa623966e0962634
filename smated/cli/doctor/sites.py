"""The sites of a hub that serves many."""

from collections.abc import Iterator
from dataclasses import replace

from smated.cli.doctor import protection
from smated.cli.doctor.finding import Finding, Verdict
from smated.config.model import Config
from smated.monitor.document import SiteStatus, Status, sites_among
from smated.units import counted

AT_THE_SITE = "Run 'smated doctor' at the site."
NEEDS_RESTART = Finding(
    Verdict.FAIL, "daemon", "was started before the file had [[site]] tables", "Restart it."
)


def as_one(config: Config) -> Config:
    """To forwarding and NAT, a hub's sites are one tunnel with all their networks."""
    return replace(
        config,
        device=config.tunnels[0].device,
        addresses=tuple(address for each in config.tunnels for address in each.addresses),
        routes=tuple(route for each in config.tunnels for route in each.routes),
    )


def examine(config: Config, statuses: list[Status]) -> Iterator[Finding]:
    served = {status.site: status for status in sites_among(statuses)}
    if len(served) < len(statuses):
        yield NEEDS_RESTART
        return
    for site in config.sites:
        subject = f"site {site.name}"
        if status := served.get(site.name):
            yield from _examine_site(subject, site, status)
        else:
            yield Finding(Verdict.FAIL, subject, "is in the file, but not in the daemon", "Reload it.")
    if absent := [status for status in served.values() if not status.up]:
        yield from _strangers(absent[0].strangers.handshakes)


def _examine_site(subject: str, site: Config, status: SiteStatus) -> Iterator[Finding]:
    if not status.in_service:
        remedy = f"The log says why. Make sure that nothing else has a device {site.device}, and reload."
        yield Finding(Verdict.FAIL, subject, "out of service, because it has no key or no device", remedy)
    elif not status.up:
        yield Finding(Verdict.FAIL, subject, "not connected", AT_THE_SITE)
    elif down := [path.name for path in status.paths if path.state != "up"]:
        yield Finding(Verdict.FAIL, subject, f"connected, but not by {', '.join(down)}", AT_THE_SITE)
    else:
        yield Finding(Verdict.OK, subject, f"up on {counted(len(status.paths), 'path')}")
    yield from (replace(each, subject=f"{subject}, {each.subject}") for each in protection.examine(status))
    if status.key_conflict:
        remedy = "Give the second one a [[site]] table and a key of its own: smated add-site NAME"
        yield Finding(Verdict.FAIL, subject, "a second site dials with its key", remedy)
    if refused := status.drops["wrong_source"]:
        cause = f"{counted(refused, 'packet')} came from outside its networks, and were dropped"
        yield Finding(Verdict.WARN, subject, cause, "If the networks are its own, add them to its routes.")
    if forged := sum(path.authentication_failures for path in status.paths):
        cause = f"{counted(forged, 'datagram')} arrived corrupted or forged"
        yield Finding(Verdict.WARN, subject, cause, "If the count grows, suspect its links or modems.")


def _strangers(handshakes: dict[str, int]) -> Iterator[Finding]:
    if rejected := handshakes["rejected"]:
        cause = f"{counted(rejected, 'handshake')} came with no site's key"
        remedy = "Compare the key files of a site that is not connected. Strangers' junk counts here too."
        yield Finding(Verdict.WARN, "keys", cause, remedy)
    if unchecked := handshakes["unchecked"]:
        cause = f"{counted(unchecked, 'handshake')} went unchecked, because too many had a wrong key"
        remedy = "That can delay a site at a new address. The log names a sender: block it in the firewall."
        yield Finding(Verdict.WARN, "keys", cause, remedy)
