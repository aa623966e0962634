"""Links, addresses, routes and rules, to and from the bodies of their messages. See rtnetlink(7)."""

import socket
import struct
import sys
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

from smated.config.model import Address
from smated.core.settings import Network
from smated.linux.routing.host import EVERYWHERE, InterfaceAddress, KernelRoute, Link, LinkAddress
from smated.linux.routing.netlink.channel import attribute, attributes, text
from smated.linux.routing.rules import PROBE_BITS, PROBE_TAG, Rule, SystemRule

PROTOCOL = 147  # marks our routes and rules; no routing daemon has registered it

# From <linux/rtnetlink.h>, <linux/if.h>, <linux/if_link.h>, <linux/if_addr.h> and <linux/fib_rules.h>.
RTM_NEWLINK, RTM_DELLINK, RTM_GETLINK, RTM_NEWADDR, RTM_DELADDR, RTM_GETADDR = 16, 17, 18, 20, 21, 22
RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE, RTM_NEWRULE, RTM_DELRULE, RTM_GETRULE = 24, 25, 26, 32, 33, 34
IFF_UP, IFF_POINTOPOINT, IFF_NOARP, IFF_LOWER_UP = 0x1, 0x10, 0x80, 0x10000
IFLA_IFNAME, IFLA_MTU, IFLA_TXQLEN, IFLA_LINKINFO, IFLA_GROUP, IFLA_GSO_MAX_SIZE = 3, 4, 13, 18, 27, 41
IFLA_INFO_KIND = 1
IFA_ADDRESS, IFA_LOCAL = 1, 2
IFA_F_SECONDARY, IFA_F_NODAD, IFA_F_DEPRECATED, IFA_F_TENTATIVE = 0x01, 0x02, 0x20, 0x40
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC = 1, 4, 5, 6, 7
RTA_MULTIPATH, RTA_TABLE, RTA_VIA = 9, 15, 18
RTPROT_KERNEL, RTN_UNICAST, RTNH_F_ONLINK, RTM_F_CLONED = 2, 1, 4, 0x200
RT_SCOPE_UNIVERSE, RT_SCOPE_LINK, RTM_F_FIB_MATCH = 0, 253, 0x2000
FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_GOTO, FRA_PRIORITY, FRA_FWMARK, FRA_FLOW = 1, 2, 3, 4, 6, 10, 11
FRA_SUPPRESS_IFGROUP, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_FWMASK, FRA_OIFNAME = 13, 14, 15, 16, 17
FRA_PROTOCOL, FRA_IP_PROTO, FRA_SPORT_RANGE, FRA_DPORT_RANGE = 21, 22, 23, 24
FR_ACT_TO_TBL, FR_ACT_GOTO, FR_ACT_NOP, FR_ACT_UNREACHABLE, FIB_RULE_INVERT = 1, 2, 3, 7, 2
UNSET = 0xFFFFFFFF

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

LINK = struct.Struct("=BxHiII")  # family, type, index, flags, flags to change
ADDRESS = struct.Struct("=BBBBi")  # family, prefix length, flags, scope, link
# Family, the lengths of destination and source, TOS, table, protocol, scope, type, flags. A rule has
# the same header, with its action for the type.
ROUTE = struct.Struct("=8BI")
_HOP = struct.Struct("=HBBi")  # length, flags, weight, link
_PORTS = struct.Struct("=HH")

# What a rule may hold if `SystemRule` is to know which packets it matches.
_UNDERSTOOD = {
    *(FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_OIFNAME, FRA_GOTO, FRA_PRIORITY, FRA_FLOW, FRA_TABLE),
    *(FRA_SUPPRESS_IFGROUP, FRA_SUPPRESS_PREFIXLEN, FRA_PROTOCOL),
}


def number(kind: int, value: int | None) -> bytes:
    return b"" if value is None else attribute(kind, value.to_bytes(4, sys.byteorder))


def _read_number(found: dict[int, bytes], kind: int) -> int:
    return int.from_bytes(found.get(kind, b""), sys.byteorder)


def _read_address(packed: bytes | None) -> Address | None:
    return ip_address(packed) if packed else None


def _read_name(found: dict[int, bytes], kind: int) -> str | None:
    return text(found[kind]) if kind in found else None


def _read_network(version: int, packed: bytes | None, length: int) -> Network:
    return ip_network((packed, length), strict=False) if packed else EVERYWHERE[version]


def _version(family: int) -> int:
    return 4 if family == socket.AF_INET else 6


def read_link(body: bytes) -> Link:
    _, _, index, flags, _ = LINK.unpack_from(body)
    found = attributes(body, LINK.size)
    return Link(
        index,
        text(found.get(IFLA_IFNAME, b"")),
        _read_number(found, IFLA_MTU),
        running=bool(flags & IFF_LOWER_UP),
        point_to_point=bool(flags & (IFF_POINTOPOINT | IFF_NOARP)),
        group=_read_number(found, IFLA_GROUP),
        kind=_read_name(attributes(found.get(IFLA_LINKINFO, b"")), IFLA_INFO_KIND),
    )


def read_address(body: bytes) -> LinkAddress | None:
    """None while it cannot be used."""
    _, length, flags, _, link = ADDRESS.unpack_from(body)
    if flags & IFA_F_TENTATIVE:
        return None
    found = attributes(body, ADDRESS.size)
    local = found.get(IFA_LOCAL) or found[IFA_ADDRESS]  # the latter may be a peer's
    return LinkAddress(link, ip_interface((local, length)), not flags & (IFA_F_SECONDARY | IFA_F_DEPRECATED))


def write_address(link: int, address: InterfaceAddress) -> bytes:
    header = ADDRESS.pack(FAMILIES[address.version], address.network.prefixlen, IFA_F_NODAD, 0, link)
    return header + attribute(IFA_LOCAL, address.packed) + attribute(IFA_ADDRESS, address.packed)


def read_hops(body: bytes) -> Iterator[KernelRoute]:
    """Nothing for what the kernel has cached of an ICMP error, which outlives a change of gateway."""
    family, length, _, _, _, protocol, _, kind, flags = ROUTE.unpack_from(body)
    if kind != RTN_UNICAST or flags & RTM_F_CLONED:
        return
    found = attributes(body, ROUTE.size)
    hops = list(_split_hops(found.get(RTA_MULTIPATH, b""))) or [(_read_number(found, RTA_OIF), found)]
    for link, hop in hops:
        route = KernelRoute(
            _read_network(_version(family), found.get(RTA_DST), length),
            link,
            _read_address(hop[RTA_VIA][2:] if RTA_VIA in hop else hop.get(RTA_GATEWAY)),
            _read_number(found, RTA_TABLE),
            _read_number(found, RTA_PRIORITY),
            _read_address(found.get(RTA_PREFSRC)),
        )
        if protocol == PROTOCOL:
            yield replace(route, other_links=tuple(other for other, _ in hops[1:]))
            return
        yield route


def _split_hops(multipath: bytes) -> Iterator[tuple[int, dict[int, bytes]]]:
    while multipath:
        length, _, _, link = _HOP.unpack_from(multipath)
        yield link, attributes(multipath[:length], _HOP.size)
        multipath = multipath[length + 3 & ~3 :]


def write_route(route: KernelRoute) -> bytes:
    destination, gateway = route.destination, route.gateway
    # On-link, because the table has no route to the gateway.
    scope, flags = (RT_SCOPE_UNIVERSE, RTNH_F_ONLINK) if gateway else (RT_SCOPE_LINK, 0)
    family = FAMILIES[destination.version]
    body = ROUTE.pack(family, destination.prefixlen, 0, 0, 0, PROTOCOL, scope, RTN_UNICAST, flags)
    body += attribute(RTA_DST, destination.network_address.packed)
    body += number(RTA_TABLE, route.table) + number(RTA_PRIORITY, route.metric)
    if route.other_links:
        hops = (_HOP.pack(_HOP.size, 0, 0, link) for link in (route.link, *route.other_links))
        return body + attribute(RTA_MULTIPATH, b"".join(hops))
    if gateway and gateway.version != destination.version:
        body += attribute(RTA_VIA, FAMILIES[gateway.version].to_bytes(2, sys.byteorder) + gateway.packed)
    elif gateway:
        body += attribute(RTA_GATEWAY, gateway.packed)
    return body + number(RTA_OIF, route.link)


def read_rule(body: bytes) -> Rule | SystemRule | None:
    """None for one that does nothing."""
    family, destination_length, source_length, tos, _, _, _, action, flags = ROUTE.unpack_from(body)
    if action == FR_ACT_NOP:
        return None
    found = attributes(body, ROUTE.size)
    mark, mask = _read_number(found, FRA_FWMARK), _read_number(found, FRA_FWMASK)
    protocol = _read_number(found, FRA_PROTOCOL)
    labelled = mark & PROBE_BITS == PROBE_TAG if mask else mark != 0
    if protocol == PROTOCOL or (protocol == RTPROT_KERNEL and labelled):
        return _read_own_rule(_version(family), found)
    return SystemRule(
        _version(family),
        _read_number(found, FRA_PRIORITY),
        _read_number(found, FRA_TABLE) if action == FR_ACT_TO_TBL else None,
        _read_network(_version(family), found.get(FRA_SRC), source_length),
        _read_network(_version(family), found.get(FRA_DST), destination_length),
        _read_name(found, FRA_IIFNAME),
        _read_name(found, FRA_OIFNAME),
        inverted=bool(flags & FIB_RULE_INVERT),
        conditional=bool(tos or found.keys() - _UNDERSTOOD),
        message=body,
    )


def _read_own_rule(version: int, found: dict[int, bytes]) -> Rule:
    def port(kind: int) -> int | None:
        return int(_PORTS.unpack(found[kind])[0]) if kind in found else None

    def optional(kind: int) -> int | None:
        return None if kind not in found or _read_number(found, kind) == UNSET else _read_number(found, kind)

    return Rule(
        version,
        _read_number(found, FRA_PRIORITY),
        _read_number(found, FRA_TABLE) or None,
        _read_address(found.get(FRA_SRC)),
        _read_address(found.get(FRA_DST)),
        incoming=_read_name(found, FRA_IIFNAME),
        outgoing=_read_name(found, FRA_OIFNAME),
        transport=optional(FRA_IP_PROTO),
        source_port=port(FRA_SPORT_RANGE),
        destination_port=port(FRA_DPORT_RANGE),
        skip_up_to=optional(FRA_SUPPRESS_PREFIXLEN),
        skip_group=optional(FRA_SUPPRESS_IFGROUP),
        goto=optional(FRA_GOTO),
        mark=_read_number(found, FRA_FWMARK),
        mask=_read_number(found, FRA_FWMASK),
        vital=_read_number(found, FRA_PROTOCOL) == RTPROT_KERNEL,
    )


def write_rule(rule: Rule) -> bytes:
    source, destination = (each.packed if each else b"" for each in (rule.source, rule.destination))
    action = FR_ACT_GOTO if rule.goto else FR_ACT_TO_TBL if rule.table else FR_ACT_UNREACHABLE
    ports = {FRA_SPORT_RANGE: rule.source_port, FRA_DPORT_RANGE: rule.destination_port}
    parts = (
        ROUTE.pack(FAMILIES[rule.version], 8 * len(destination), 8 * len(source), 0, 0, 0, 0, action, 0),
        number(FRA_PRIORITY, rule.priority),
        number(FRA_TABLE, rule.table),
        attribute(FRA_SRC, source or None),
        attribute(FRA_DST, destination or None),
        attribute(FRA_IIFNAME, rule.incoming),
        attribute(FRA_OIFNAME, rule.outgoing),
        attribute(FRA_IP_PROTO, bytes([rule.transport]) if rule.transport else None),
        *(attribute(kind, _PORTS.pack(port, port)) for kind, port in ports.items() if port),
        number(FRA_SUPPRESS_PREFIXLEN, rule.skip_up_to),
        number(FRA_SUPPRESS_IFGROUP, rule.skip_group),
        number(FRA_GOTO, rule.goto),
        number(FRA_FWMARK, rule.mark),
        number(FRA_FWMASK, rule.mask),
        attribute(FRA_PROTOCOL, bytes([RTPROT_KERNEL if rule.vital else PROTOCOL])),
    )
    return b"".join(parts)
