"""What `init`, `add-site` and `join` warn of: choices that could work, but are more often mistakes."""

import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from smated.config import network
from smated.config.faults import plain, suggest
from smated.config.model import Config
from smated.core.settings import Network
from smated.linux.routing.host import EVERYWHERE, Host, InterfaceAddress

SHORTEST_PREFIX = 8  # a shorter route is a default one, or half of one
NO_SITE_NETWORK = "only the site's router will get answers; if it has a LAN, add --site-network NETWORK"


def report(doubts: Iterable[str], written: Sequence[Path] = ()) -> None:
    """They come last, where they are seen. `written` are the files that stand in a second run's way."""
    lines = [f"smated: warning: {plain(doubt)}" for doubt in doubts]
    if lines and written:
        lines.append(f"To run this again with other options, first: rm {shlex.join(map(str, written))}")
    if lines:
        sys.stdout.flush()
        print("", *lines, sep="\n", file=sys.stderr)


def of_site(host: Host, site: Config, uplinks: Sequence[str]) -> Iterator[str]:
    """Of a site's file, on the router that is to run it."""
    yield from site.warnings
    yield from of_lists(uplinks)
    links = {link.name: link for link in host.links.values()}
    ways_out = {way.link.name for version in EVERYWHERE for way in host.default_exits(version)}
    for name in uplinks:
        if name not in links and "," not in name:
            guess = suggest(name, links) or f"those with a default route are: {', '.join(ways_out) or 'none'}"
            yield f"this host has no interface {name}, so that path waits for one; check --uplink: {guess}"
        elif name in links and name not in ways_out and not links[name].point_to_point:
            yield f"{name} has no default route, so that path waits for one; check --uplink"
    if site.device in links:
        yield f"this host has a device {site.device} already; for a second tunnel, add --device NAME"
    hub = network.literal(site.paths[0].remote.host)
    if any(each.address.ip == hub for each in host.addresses):
        yield f"the hub's address {hub} is this host's own; run this at the site, or correct --hub"


def of_lists(uplinks: Iterable[str]) -> Iterator[str]:
    """Linux allows a comma in an interface's name."""
    for name in uplinks:
        if "," in name:
            flags = " ".join(f"--uplink {part}" for part in name.split(",") if part)
            yield f"{name} is taken as the name of one interface; for several, write {flags}"


def of_networks(at_site: Sequence[Network], at_hub: Sequence[Network], subnet: Network) -> Iterator[str]:
    """Of the options among themselves. A wide route to the hub may well include the site's own networks."""
    for near in at_site:
        for far in at_hub:
            if covers(near, far):
                yield (
                    f"{far} is at both ends, so their hosts cannot reach each other; "
                    "correct --site-network or --hub-network, or renumber one end"
                )
    for each in (*at_site, *at_hub):
        if each.prefixlen > SHORTEST_PREFIX and each.overlaps(subnet):
            yield f"the tunnel's subnet {subnet} takes addresses from {each}; choose another with --subnet"


def of_subnet(host: Host, subnet: Network) -> Iterator[str]:
    for _, holder in held(host, [subnet]):
        yield f"the tunnel's subnet is {subnet}, but {holder}; choose another with --subnet"


def unrouted(
    lans: Iterable[InterfaceAddress], routes: Sequence[Network], back: Sequence[Network]
) -> list[Network]:
    """The LANs that can send into the tunnel by `routes`, and to which the far end has no route `back`."""
    versions = {route.version for route in routes}
    networks = (lan.network for lan in lans if lan.version in versions)
    return [lan for lan in networks if not any(map(lan.overlaps, back))]


def absent(host: Host, networks: Iterable[Network]) -> list[Network]:
    """Those that this host is not on, and has no route to but its default one."""
    known = [each.address.network for each in host.addresses]
    known += [route.destination for route in host.routes if route.destination.prefixlen >= SHORTEST_PREFIX]
    return [each for each in networks if not any(map(each.overlaps, known))]


def held(host: Host, networks: Iterable[Network]) -> Iterator[tuple[Network, str]]:
    """Those that lie in a network of this host's, each with words that say which."""
    for wanted in networks:
        for each in host.addresses:
            if covers(each.address.network, wanted):
                yield wanted, f"this host has {each.address.network} on {host.links[each.link].name}"


def covers(outer: Network, inner: Network) -> bool:
    return inner[0] in outer and inner[-1] in outer
