"""Parsers of addresses, interfaces, and the header fields that a class matches."""

import re
from ipaddress import (
    IPv4Interface,
    IPv6Interface,
    ip_address,
    ip_interface,
)

from smated.config.faults import Invalid, quote
from smated.config.model import Address, Endpoint
from smated.config.values import text, whole_number, word
from smated.core.settings import Network

MAX_PORT = 65535
MAX_DSCP = 63
MAX_INTERFACE_BYTES = 15  # IFNAMSIZ, less the terminator
MAX_HOST_NAME = 253

DSCP_NAMES = {
    **{f"cs{precedence}": 8 * precedence for precedence in range(8)},  # RFC 2474
    **{f"af{kind}{drop}": 8 * kind + 2 * drop for kind in (1, 2, 3, 4) for drop in (1, 2, 3)},  # RFC 2597
    "ef": 46,
    "va": 44,
    "le": 1,
    "be": 0,
    "df": 0,
}
PROTOCOL_NAMES = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "ah": 51, "icmpv6": 58, "sctp": 132}

_ENDPOINT = re.compile(r"(?:\[(?P<bracketed>[^\]]*)\]|(?P<host>[^:\[\]]*))\s*:\s*(?P<port>[^:]*)")
_HOST_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*(?![0-9]+\.?$)[a-z0-9_-]{1,63}\.?")


def interface_name(value: object) -> str:
    name = text(value)
    if len(name.encode()) > MAX_INTERFACE_BYTES or re.search(r"[\s/:%]", name) or name in (".", ".."):
        raise Invalid(
            f"{quote(value)} is no interface name; "
            f"use at most {MAX_INTERFACE_BYTES} characters, with no space, '/', ':' or '%'"
        )
    return name


def literal(host: str) -> Address | None:
    """The address that a host spells, unless it is a name."""
    try:
        address = ip_address(host)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def source(value: object) -> Address:
    address = literal(text(value))
    if not address or not _is_one_host(address):
        raise Invalid(f'{quote(value)} is not an address of this host; write it like "192.0.2.10"')
    return address


def tunnel_address(value: object) -> IPv4Interface | IPv6Interface:
    address = _with_prefix(value, 'an address; write it like "10.99.0.1/30" or "fd99::1/64"')
    if "/" not in text(value):
        example = f"{address.ip}/{30 if address.version == 4 else 64}"
        raise Invalid(f'{quote(value)} has no prefix length; write it like "{example}"')
    subnet = address.network
    is_edge = subnet.num_addresses > 2 and address.ip in (subnet[0], subnet[-1])
    if not _is_one_host(address.ip) or not subnet.prefixlen or (address.version == 4 and is_edge):
        raise Invalid(f'{quote(value)} is not the address of one host; write it like "10.99.0.1/30"')
    return address


def network(value: object) -> Network:
    address = _with_prefix(value, 'a network; write it like "192.168.60.0/24", or "0.0.0.0/0" for all')
    if address.ip != address.network[0]:
        raise Invalid(
            f"{quote(value)} is ambiguous; "
            f'write "{address.network}" for the network, or "{address.ip}" for that one host'
        )
    return address.network


def _with_prefix(value: object, wanted: str) -> IPv4Interface | IPv6Interface:
    try:
        return ip_interface(text(value).replace("%", "?"))  # a zone means nothing inside the tunnel
    except ValueError:
        raise Invalid(f"{quote(value)} is not {wanted}") from None


def _is_one_host(address: Address) -> bool:
    return not (address.is_unspecified or address.is_multicast or "%" in str(address))


def remote(value: object) -> Endpoint:
    host, port = _split_endpoint(value, '"hub.example.net:7447", "192.0.2.1:7447" or "[2001:db8::1]:7447"')
    if not (address := literal(host)):
        return Endpoint(_host_name(host), port)
    if not _is_one_host(address):
        raise Invalid(f"{quote(value)} cannot be dialled; give the hub's own address, with no zone")
    return Endpoint(str(address), port)


def listener(value: object) -> Endpoint:
    examples = '"127.0.0.1:PORT", or "0.0.0.0:PORT" or "[::]:PORT" for every address'
    host, port = _split_endpoint(value, examples)
    address = literal("127.0.0.1" if host.lower() == "localhost" else host)
    if not address or not (address.is_unspecified or _is_one_host(address)):
        raise Invalid(f"{quote(value)} does not start with an address; write it like {examples}")
    return Endpoint(str(address), port)


def page_host(value: object) -> str:
    name = text(value)
    if address := literal(name.strip("[]")):
        return str(address)
    if re.search(r"[:/*]", name):
        raise Invalid(f'{quote(value)} is not one name; write it like "router.lan", with no port or wildcard')
    return _host_name(name).removesuffix(".")


def _split_endpoint(value: object, examples: str) -> tuple[str, int]:
    match = _ENDPOINT.fullmatch(text(value)) if isinstance(value, str) else None
    if not match:
        raise Invalid(f"{quote(value)} is not a host and a port; write it like {examples}")
    if (port := whole_number(match["port"], 1, MAX_PORT)) is None:
        raise Invalid(f"{quote(value)} has no port from 1 to {MAX_PORT}; write it like {examples}")
    return (match["bracketed"] or match["host"] or "").strip(), port


def _host_name(host: str) -> str:
    try:
        name = host.encode("idna").decode().lower() if len(host) <= MAX_HOST_NAME else ""
    except UnicodeError:
        name = ""
    if not _HOST_NAME.fullmatch(name):
        raise Invalid(f"{quote(host)} is neither an address nor a host name; check its spelling")
    return name


def dscp(value: object) -> int:
    code = DSCP_NAMES.get(word(value), whole_number(value, 0, MAX_DSCP))
    if code is not None:
        return code
    if (tos := whole_number(value, 0, 255)) and tos % 4 == 0:
        raise Invalid(f"{tos} is over {MAX_DSCP}; if it is a whole TOS byte, write {tos // 4}")
    raise Invalid(f'{quote(value)} is no DSCP; give 0 to {MAX_DSCP}, or a name like "EF", "AF41" or "CS5"')


def protocol(value: object) -> int:
    number = PROTOCOL_NAMES.get(word(value), whole_number(value, 0, 255))
    if number is None:
        raise Invalid(f"{quote(value)} is no protocol; give 0 to 255, or one of {', '.join(PROTOCOL_NAMES)}")
    return number


def port_range(value: object) -> tuple[int, int]:
    first, dash, last = word(value).replace("\N{EN DASH}", "-").partition("-")
    low, high = whole_number(first, 1, MAX_PORT), whole_number(last if dash else first, 1, MAX_PORT)
    if low is None or high is None:
        raise Invalid(f'{quote(value)} is not a port (1 to {MAX_PORT}) or a range like "10000-20000"')
    if low > high:
        raise Invalid(f'{quote(value)} runs backwards; write "{high}-{low}"')
    return low, high
