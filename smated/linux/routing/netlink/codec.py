"""Links, addresses, routes and rules, to and from pyroute2's messages. See rtnetlink(7)."""

import os
import socket
import struct
from collections.abc import Container
from dataclasses import replace
from ipaddress import ip_address, ip_interface, ip_network

from pyroute2.netlink import NLA_F_NESTED, nlmsg
from pyroute2.netlink.rtnl import rt_proto, rt_scope, rt_type
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_GOTO, FR_ACT_NOP, FR_ACT_TO_TBL, FR_ACT_UNREACHABLE, fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import (
    IFA_F_DEPRECATED,
    IFA_F_NODAD,
    IFA_F_SECONDARY,
    IFA_F_TENTATIVE,
    ifaddrmsg,
)
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_NOARP, IFF_POINTOPOINT, ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import RTNH_F_ONLINK, rtmsg

from smated.config.model import Address
from smated.core.settings import Network
from smated.linux.routing.host import EVERYWHERE, NO_LINK, InterfaceAddress, KernelRoute, Link, LinkAddress
from smated.linux.routing.netlink.channel import HEADER_BYTES, Message, message
from smated.linux.routing.rules import PROBE_BITS, PROBE_TAG, Rule, SystemRule

PROTOCOL = 147  # marks our routes and rules; no routing daemon has registered it
KERNEL_PROTOCOL: int = rt_proto["kernel"]
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
RTM_F_CLONED, FIB_RULE_INVERT, UNSET = 0x200, 2, 0xFFFFFFFF

# For `trim`: the size of a message's fixed part, and the numbers of the attributes that are read below.
LINK_PARTS = 16, {3, 4, 18, 27}  # name, MTU, kind, group
ADDRESS_PARTS = 8, {1, 2}  # address, local
ROUTE_PARTS = 12, {1, 2, 4, 5, 6, 7, 9, 15, 18}  # dst, src, oif, gateway, priority, prefsrc, hops, table, via

# What a rule may hold if `SystemRule` is to know which packets it matches.
_UNDERSTOOD = {
    *("dst", "src", "iifname", "oifname", "goto", "priority", "flow", "table"),
    *("suppress_ifgroup", "suppress_prefixlen", "protocol"),
}


class Verbatim(nlmsg):  # type: ignore[misc]
    """Sends a body back as the kernel gave it, with any attribute that pyroute2 does not know."""

    fields = (("body", "s"),)


def trim(body: bytes, at: int, wanted: Container[int]) -> bytes:
    """Without its counters and timers, a body is far quicker to decode, and the same from dump to dump."""
    parts = [body[:at]]
    while at < len(body):
        length, kind = struct.unpack_from("=HH", body, at)
        start, at = at, at + (length + 3 & ~3)
        if kind & ~NLA_F_NESTED in wanted:
            parts.append(body[start:at])
    return b"".join(parts)


def _decode(kind: type, body: bytes) -> tuple[Message, dict[str, Message]]:
    decoded: Message = kind(struct.pack("=I12x", HEADER_BYTES + len(body)) + body)
    decoded.decode()
    return decoded, _attributes(decoded)


def _attributes(decoded: Message) -> dict[str, Message]:
    """Named as for `message`."""
    return {each[0].partition("_")[2].lower(): each[1] for each in decoded["attrs"]}


def _address(text: str | None) -> Address | None:
    return ip_address(text) if text else None


def _name(text: str | bytes | None) -> str | None:
    return os.fsdecode(text) if text else None


def _network(version: int, text: str | None, length: int) -> Network:
    return ip_network((text, length), strict=False) if text else EVERYWHERE[version]


def _version(decoded: Message) -> int:
    return 4 if decoded["family"] == socket.AF_INET else 6


def read_link(body: bytes) -> Link:
    link, found = _decode(ifinfmsg, body)
    return Link(
        link["index"],
        _name(found.get("ifname")) or "",
        found.get("mtu", 0),
        running=bool(link["flags"] & IFF_LOWER_UP),
        point_to_point=bool(link["flags"] & (IFF_POINTOPOINT | IFF_NOARP)),
        group=found.get("group", 0),
        kind=link.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND"),
    )


def read_address(body: bytes) -> LinkAddress | None:
    """None while it cannot be used."""
    held, found = _decode(ifaddrmsg, body)
    if held["flags"] & IFA_F_TENTATIVE:
        return None
    local = found.get("local") or found["address"]  # the latter may be a peer's
    lasting = not held["flags"] & (IFA_F_SECONDARY | IFA_F_DEPRECATED)
    return LinkAddress(held["index"], ip_interface((local, held["prefixlen"])), lasting)


def write_address(link: int, address: InterfaceAddress) -> Message:
    fields = {"family": FAMILIES[address.version], "prefixlen": address.network.prefixlen, "index": link}
    return message(ifaddrmsg, fields | {"flags": IFA_F_NODAD}, local=str(address.ip), address=str(address.ip))


def read_hops(body: bytes) -> list[KernelRoute]:
    """None for what the kernel has cached of an ICMP error, which outlives a change of gateway."""
    route, found = _decode(rtmsg, body)
    is_black_hole = route["type"] == rt_type["blackhole"]
    if route["flags"] & RTM_F_CLONED or not (is_black_hole or "oif" in found or "multipath" in found):
        return []
    ways = [{"oif": hop["oif"], **_attributes(hop)} for hop in found.get("multipath", ())] or [found]
    hops = [
        KernelRoute(
            _network(_version(route), found.get("dst"), route["dst_len"]),
            NO_LINK if is_black_hole else way["oif"],
            _address(way["via"]["addr"] if "via" in way else way.get("gateway")),
            found["table"],
            found.get("priority", 0),
            _address(found.get("prefsrc")),
            only_from=_network(6, found["src"], route["src_len"]) if "src" in found else None,
        )
        for way in ways
    ]
    if route["proto"] == PROTOCOL:
        return [replace(hops[0], other_links=tuple(hop.link for hop in hops[1:]))]
    return hops


def write_route(route: KernelRoute) -> Message:
    destination, gateway = route.destination, route.gateway
    fields = {"family": FAMILIES[destination.version], "dst_len": destination.prefixlen}
    fields |= {"proto": PROTOCOL, "type": rt_type["unicast"]}
    # On-link, because the table has no route to the gateway.
    fields |= {"flags": RTNH_F_ONLINK} if gateway else {"scope": rt_scope["link"]}
    way: dict[str, object] = {"oif": route.link}
    if route.link == NO_LINK:
        fields |= {"proto": KERNEL_PROTOCOL, "type": rt_type["blackhole"], "scope": rt_scope["universe"]}
        way = {}
    elif route.other_links:
        way = {"multipath": [{"oif": link} for link in (route.link, *route.other_links)]}
    elif gateway and gateway.version != destination.version:
        way["via"] = {"family": FAMILIES[gateway.version], "addr": str(gateway)}
    elif gateway:
        way["gateway"] = str(gateway)
    return message(rtmsg, fields, dst=str(destination[0]), table=route.table, priority=route.metric, **way)


def read_rule(body: bytes) -> Rule | SystemRule | None:
    """None for one that does nothing."""
    rule, found = _decode(fibmsg, body)
    if rule["action"] == FR_ACT_NOP:
        return None
    version, mark, protocol = _version(rule), found.get("fwmark", 0), found.get("protocol")
    labelled = mark & PROBE_BITS == PROBE_TAG if found.get("fwmask") else mark != 0
    if protocol == PROTOCOL or (protocol == KERNEL_PROTOCOL and labelled):
        return _read_own_rule(rule, found)
    return SystemRule(
        version,
        found.get("priority", 0),
        found["table"] if rule["action"] == FR_ACT_TO_TBL else None,
        _network(version, found.get("src"), rule["src_len"]),
        _network(version, found.get("dst"), rule["dst_len"]),
        _name(found.get("iifname")),
        _name(found.get("oifname")),
        inverted=bool(rule["flags"] & FIB_RULE_INVERT),
        conditional=bool(rule["tos"] or found.keys() - _UNDERSTOOD),
        message=body,
    )


def _read_own_rule(rule: Message, found: dict[str, Message]) -> Rule:
    def port(name: str) -> int | None:
        return int(found[name].partition(":")[0]) if name in found else None

    def limit(name: str) -> int | None:
        return None if found.get(name) == UNSET else found.get(name)

    return Rule(
        _version(rule),
        found.get("priority", 0),
        found["table"] or None,
        _address(found.get("src")),
        _address(found.get("dst")),
        incoming=_name(found.get("iifname")),
        outgoing=_name(found.get("oifname")),
        transport=found.get("ip_proto"),
        source_port=port("sport_range"),
        destination_port=port("dport_range"),
        skip_up_to=limit("suppress_prefixlen"),
        skip_group=limit("suppress_ifgroup"),
        goto=found.get("goto"),
        inverted=bool(rule["flags"] & FIB_RULE_INVERT),
        mark=found.get("fwmark", 0),
        mask=found.get("fwmask", 0),
        vital=found["protocol"] == KERNEL_PROTOCOL,
    )


def write_rule(rule: Rule) -> Message:
    fields = {
        "family": FAMILIES[rule.version],
        "src_len": rule.source.max_prefixlen if rule.source else 0,
        "dst_len": rule.destination.max_prefixlen if rule.destination else 0,
        "action": FR_ACT_GOTO if rule.goto else FR_ACT_TO_TBL if rule.table else FR_ACT_UNREACHABLE,
        "flags": FIB_RULE_INVERT if rule.inverted else 0,
    }
    return message(
        fibmsg,
        fields,
        priority=rule.priority,
        table=rule.table,
        src=rule.source and str(rule.source),
        dst=rule.destination and str(rule.destination),
        iifname=rule.incoming and os.fsencode(rule.incoming),
        oifname=rule.outgoing and os.fsencode(rule.outgoing),
        ip_proto=rule.transport,
        sport_range=rule.source_port and f"{rule.source_port}:{rule.source_port}",
        dport_range=rule.destination_port and f"{rule.destination_port}:{rule.destination_port}",
        suppress_prefixlen=rule.skip_up_to,
        suppress_ifgroup=rule.skip_group,
        goto=rule.goto,
        fwmark=rule.mark,
        fwmask=rule.mask,
        protocol=KERNEL_PROTOCOL if rule.vital else PROTOCOL,
    )
