"""Reads the kernel's links, addresses, rules and the routes that matter, however large its tables are."""

import contextlib
import errno
import socket
import time
from collections.abc import Callable, Collection, Iterator
from ipaddress import ip_address
from itertools import islice, product

from smated.config.model import Address
from smated.linux.routing.host import LOCAL_TABLE, MAIN_TABLE, Host, Link
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import Channel, Interrupted, attribute
from smated.linux.routing.netlink.relevance import PROTOCOLS, is_ours, route_test
from smated.linux.routing.rules import Rule, SystemRule

RETRY_SECONDS = 0.05
DUMP_ATTEMPTS = 100
# Beyond this many routes we ask for those that we need. To list them all is slow, and in IPv6 quadratic
# under churn, because the kernel starts its walk afresh after each change.
MAX_LISTED_ROUTES = 5000
# Reserved addresses, which only a default route covers.
NOWHERE = {4: ip_address("240.0.0.1"), 6: ip_address("4000::1")}


class _TooMany(Exception):
    pass


def survey(targets: Collection[Address], known: Host | None) -> Host:
    rules: list[Rule | SystemRule] = []
    routes, addresses = [], []
    for version, family in codec.FAMILIES.items():
        own = list(filter(None, map(codec.read_rule, _dump(codec.RTM_GETRULE, _route_header(family)))))
        rules += own
        if known:
            routes += _dump(codec.RTM_GETROUTE, _route_header(family, codec.PROTOCOL), is_ours)
        else:
            tables = {rule.table for rule in own if isinstance(rule, SystemRule) and rule.table}
            routes += _routes(version, targets, tables - {MAIN_TABLE, LOCAL_TABLE})
        addresses += _dump(codec.RTM_GETADDR, codec.ADDRESS.pack(family, 0, 0, 0, 0))
    # Links come last: whatever belongs to a link that is missing then has truly lost it.
    links = {link.index: link for link in _links()}
    ours = (hop for body in routes if is_ours(body) for hop in codec.read_hops(body))
    theirs = dict.fromkeys(hop for body in routes if not is_ours(body) for hop in codec.read_hops(body))
    return Host(
        links,
        tuple(held for held in map(codec.read_address, addresses) if held and held.link in links),
        tuple(hop for hop in (known.routes if known else theirs) if hop.link in links),
        frozenset(hop for hop in ours if hop.link in links),
        tuple(rules),
    )


def _links() -> Iterator[Link]:
    return map(codec.read_link, _dump(codec.RTM_GETLINK, bytes(codec.LINK.size)))


def _routes(version: int, targets: Collection[Address], tables: set[int]) -> list[bytes]:
    """`tables` are those that the operator's rules name."""
    family, matters = codec.FAMILIES[version], route_test(version, targets)
    with contextlib.suppress(_TooMany):
        return _dump(codec.RTM_GETROUTE, _route_header(family), matters, MAX_LISTED_ROUTES)
    routes = []
    for protocol in PROTOCOLS:
        routes += _dump(codec.RTM_GETROUTE, _route_header(family, protocol), matters)
    for table in tables:
        with contextlib.suppress(_TooMany, FileNotFoundError):
            request = _route_header(family) + codec.number(codec.RTA_TABLE, table)
            routes += _dump(codec.RTM_GETROUTE, request, matters, MAX_LISTED_ROUTES)
    wanted = [NOWHERE[version], *(target for target in targets if target.version == version)]
    return [*routes, *filter(matters, _look_up(wanted))]


def _look_up(addresses: list[Address]) -> Iterator[bytes]:
    """The route that the kernel would take to each address by each link."""
    links = [link for link in _links() if link.running and not link.is_tunnel]
    with contextlib.closing(Channel(socket.NETLINK_ROUTE)) as channel:
        for address, link in product(addresses, links):
            family, length = codec.FAMILIES[address.version], address.max_prefixlen
            request = codec.ROUTE.pack(family, length, 0, 0, 0, 0, 0, 0, codec.RTM_F_FIB_MATCH)
            request += attribute(codec.RTA_DST, address.packed) + codec.number(codec.RTA_OIF, link.index)
            with contextlib.suppress(OSError):  # it has none
                yield channel.ask(codec.RTM_GETROUTE, request)


def _dump(
    kind: int, request: bytes, keep: Callable[[bytes], bool] = bool, most: int | None = None
) -> list[bytes]:
    for _ in range(DUMP_ATTEMPTS):
        try:
            with contextlib.closing(Channel(socket.NETLINK_ROUTE)) as channel:  # to be free to break off
                entries = channel.dump(kind, request)
                # A kernel without IPv6 answers a request for it with every family that it has.
                kept = [body for body in filter(keep, islice(entries, most)) if body[0] == request[0]]
                if next(entries, None):
                    raise _TooMany
                return kept
        except Interrupted:
            time.sleep(RETRY_SECONDS)
        except OSError as error:
            if error.errno in (errno.EAFNOSUPPORT, errno.EOPNOTSUPP):
                return []
            raise
    raise OSError(errno.EAGAIN, "it keeps changing")


def _route_header(family: int, protocol: int = 0) -> bytes:
    return codec.ROUTE.pack(family, 0, 0, 0, 0, protocol, 0, 0, 0)
