"""The traffic that a tunnel's files ask this host to forward."""

from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import ip_network

from smated.cli.doubts import SHORTEST_PREFIX
from smated.cli.uplinks import find_lans, uplinks_of
from smated.config.model import Config
from smated.core.settings import Inner, Network
from smated.linux.routing.host import EVERYWHERE, Host

MOST_NETWORKS = 8  # of one end's; more would only repeat the findings


@dataclass(frozen=True)
class Flow:
    tunnel: Config
    source: Network
    destination: Network
    incoming: str
    outgoing: tuple[str, ...]  # any one of them will do
    is_certain: bool  # or else the far end has not said that it wants this, or it is only the router's own
    needs_nat: bool = False


def flows_of(tunnel: Config, host: Host, peer: Inner | None) -> list[Flow]:
    routes = [ip_network(each) for each in peer.routes[:MOST_NETWORKS]] if peer else None
    return list(_at_site(tunnel, host, routes) if tunnel.paths else _at_hub(tunnel, host, routes))


def _at_site(tunnel: Config, host: Host, hubs_routes: list[Network] | None) -> Iterator[Flow]:
    for lan in find_lans(host, uplinks_of(tunnel)):
        if hubs_routes is None or any(map(lan.network.overlaps, hubs_routes)):
            incoming = next(host.links[each.link].name for each in host.addresses if each.address == lan)
            for route in tunnel.routes[:MOST_NETWORKS]:
                if route.version == lan.version:
                    yield Flow(tunnel, lan.network, route, incoming, (tunnel.device,), bool(hubs_routes))


def _at_hub(tunnel: Config, host: Host, sites_routes: list[Network] | None) -> Iterator[Flow]:
    lans = [lan.network for lan in find_lans(host, ())]
    if sites_routes is not None:
        destinations = sites_routes
    elif tunnel.nat or (tunnel.routes and not lans):  # then the Internet is all that the site could want
        destinations = list(EVERYWHERE.values())
    else:
        destinations = lans if tunnel.routes else []
    behind = [route for route in tunnel.routes if route.prefixlen >= SHORTEST_PREFIX][:MOST_NETWORKS]
    sources = [*behind, *(each.network for each in tunnel.addresses if not each.is_link_local)]
    for destination in destinations:
        outgoing, is_outside = _ways_to(destination, host)
        for source in sources:
            if outgoing and source.version == destination.version:
                is_certain = sites_routes is not None and (source in behind or not behind)
                needs_nat = is_outside and not source.is_global
                yield Flow(tunnel, source, destination, tunnel.device, outgoing, is_certain, needs_nat)


def _ways_to(destination: Network, host: Host) -> tuple[tuple[str, ...], bool]:
    """The links by which it may be reached, and whether it is in the Internet."""
    direct = [each for each in host.connected if each.address.network.overlaps(destination)]
    is_outside = destination.prefixlen < SHORTEST_PREFIX or (destination.is_global and not direct)
    if is_outside:
        links = [way.link for way in host.default_exits(destination.version)]
    else:
        links = [host.links[each.link] for each in direct or host.connected]
    return tuple(dict.fromkeys(link.name for link in links if link.name != "lo")), is_outside
