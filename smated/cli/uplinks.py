"""Tells this host's uplinks and LANs from its other links."""

import re
from collections.abc import Collection
from contextlib import closing

from smated.config import network
from smated.config.model import Address, Config, Endpoint
from smated.errors import UserError
from smated.linux.routing.host import EVERYWHERE, Exit, Host, InterfaceAddress
from smated.linux.routing.netlink import Netlink

VPN_KINDS = {"tun", "wireguard", "ovpn", "ovpn-dco", "xfrm", "vti", "vti6"}
OWN_NAT = re.compile(r"(docker|virbr|lx[cd]br|incusbr|podman|cni)\d+|br-[0-9a-f]{12}")  # containers' bridges


def survey(targets: Collection[Address] = ()) -> Host:
    with closing(Netlink()) as netlink:
        return netlink.survey(targets)


def find_lans(host: Host, uplinks: Collection[str]) -> list[InterfaceAddress]:
    """This host's address in each network that is neither an uplink's nor a tunnel's, plugged in or not."""
    outward = {*uplinks, *(way.link.name for version in EVERYWHERE for way in host.default_exits(version))}
    inward = {
        link.index
        for link in host.links.values()
        if not (link.name in ("lo", *outward) or link.point_to_point or link.kind in VPN_KINDS)
        and not OWN_NAT.fullmatch(link.name)
    }
    held = (each.address for each in host.addresses if each.link in inward and not each.address.is_link_local)
    return list({address.network: address for address in held if address.network.num_addresses > 1}.values())


def uplinks_of(site: Config) -> list[str]:
    return [path.interface for path in site.paths if path.interface]


def find_uplinks(host: Host, hub: Endpoint) -> list[str]:
    """Their names, the preferred first. Prints which links it leaves out."""
    address = network.literal(hub.host)
    versions = [address.version] if address else EVERYWHERE
    exits = [way for version in versions for way in host.default_exits(version)]
    exits += host.borrowing_exits() if 6 in versions else []
    exits.sort(key=lambda way: way.route.metric)
    uplinks = [way.link.name for way in exits if not _doubt(way, host)]
    for name, doubt in {way.link.name: _doubt(way, host) for way in exits}.items():
        if name not in uplinks:
            print(f"Left out {name}, which looks like a VPN: {doubt}. If it is an uplink, use --uplink.")
    routeless = (way.link for version in versions for way in host.routeless_exits(version))
    for name in sorted({link.name for link in routeless if link.kind in (None, "ppp")} - {*uplinks}):
        print(f"Left out {name}, which has no default route. If it is an uplink, use --uplink.")
    if not uplinks:
        kind = f"IPv{address.version} " if address else ""
        raise UserError(f"no interface has a default {kind}route; name each uplink with --uplink INTERFACE")
    return uplinks


def _doubt(way: Exit, host: Host) -> str | None:
    """An uplink's table is chosen for some packets, as by their source. A VPN's is for all but its own."""
    if way.link.kind in VPN_KINDS:
        return f"it is a {way.link.kind} device"
    in_main = (way.link.index, way.route.destination) in host.destinations
    rules = [rule for rule in host.system_rules(way.source.version) if rule.table == way.route.table]
    chosen = any(
        (each.source.prefixlen or each.outgoing or each.conditional) and not each.inverted for each in rules
    )
    return None if in_main or chosen else f"its default route is only in table {way.route.table}"
