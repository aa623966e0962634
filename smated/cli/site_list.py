"""The status of a hub of many sites: a line for each."""

from smated.cli.overview import counts, verdict
from smated.cli.terminal import BOLD, RED, YELLOW, columns, milliseconds, paint
from smated.config.faults import plain
from smated.monitor.document import SiteStatus
from smated.units import counted, scaled

HEADING = ("SITE", "DEVICE", "RTT", "SENT", "RECEIVED", "LOST", "STATE")
WORDS = ("SITE", "DEVICE", "STATE")


def site_list(sites: list[SiteStatus]) -> list[str]:
    if not sites:
        return [f"{paint('hub', BOLD)}: serves no site; 'smated add-site' adds one"]
    up = sum(site.up for site in sites)
    lines = columns(HEADING, [_row(site) for site in sites], WORDS)
    strangers = sites[0].strangers
    handshakes = {f"handshakes {result}": count for result, count in strangers.handshakes.items()}
    if junk := counts(handshakes | strangers.drops):
        lines += ["", f"From no site: {junk}"]
    title = f"{paint('hub', BOLD)}: {up:,} of {counted(len(sites), 'site')} up; --site NAME shows one in full"
    return [title, *(line and f"  {line}" for line in lines)]


def _row(site: SiteStatus) -> list[str]:
    paths = site.paths
    round_trips = [path.round_trip for path in paths if path.state == "up" and path.round_trip]
    lost = sum(each.packets_lost for each in site.classes)
    return [
        plain(site.site),
        plain(site.device),
        milliseconds(min(round_trips, default=None)),
        scaled(sum(path.bytes_sent for path in paths), "B"),
        scaled(sum(path.bytes_received for path in paths), "B"),
        paint(f"{lost:,}", RED) if lost else "0",
        "; ".join([_state(site), *(paint(each, YELLOW) for each in _remarks(site))]),
    ]


def _state(site: SiteStatus) -> str:
    if not site.in_service:
        return f"{paint('out of service', RED)}, it has no key or no device"
    if not site.up:
        return paint("down", RED) + ("" if site.handshakes["completed"] else ", has not connected yet")
    return verdict(site)


def _remarks(site: SiteStatus) -> list[str]:
    remarks = ["a second site has its key"] if site.key_conflict else []
    if refused := site.drops["wrong_source"]:
        remarks.append(f"{counted(refused, 'packet')} from outside its networks")
    return remarks
