"""Reads the kernel's links, addresses, rules and the routes that matter, however large its tables are."""

import contextlib
import errno
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from ipaddress import ip_address
from itertools import chain, islice, product
from typing import Any, TypeVar

from pyroute2 import NetlinkDumpInterrupted
from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK, RTM_GETROUTE, RTM_GETRULE
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from smated.config.model import Address
from smated.linux.routing.host import LOCAL_TABLE, MAIN_TABLE, NO_LINK, Host, KernelRoute, Link
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import Channel, message
from smated.linux.routing.netlink.relevance import PROTOCOLS, is_ours, route_test
from smated.linux.routing.rules import SystemRule

RETRY_SECONDS = 0.05
DUMP_ATTEMPTS = 100
# Beyond this many routes we ask for those that we need. To list them all is slow, and in IPv6 quadratic
# under churn, because the kernel starts its walk afresh after each change.
MAX_LISTED_ROUTES = 5000
# Reserved addresses, which only a default route covers.
NOWHERE = {4: ip_address("240.0.0.1"), 6: ip_address("4000::1")}
RTM_F_FIB_MATCH = 0x2000

Value = TypeVar("Value")
_REQUESTS = {RTM_GETLINK: ifinfmsg, RTM_GETADDR: ifaddrmsg, RTM_GETROUTE: rtmsg, RTM_GETRULE: fibmsg}


class _TooMany(Exception):
    pass


class Reader:
    """Decodes only what has changed since the last survey, since a hub has thousands of entries."""

    def __init__(self) -> None:
        self._decoded: dict[str, dict[bytes, Any]] = defaultdict(dict)

    def survey(self, targets: Collection[Address], known: Host | None) -> Host:
        rules, routes, addresses = [], [], []
        for version, family in codec.FAMILIES.items():
            own = self._read(f"IPv{version} rules", codec.read_rule, dump(RTM_GETRULE, family))
            rules += own
            if known:
                routes += dump(RTM_GETROUTE, family, is_ours, protocol=codec.PROTOCOL)
            else:
                tables = {rule.table for rule in own if isinstance(rule, SystemRule) and rule.table}
                routes += self._routes(version, targets, tables - {MAIN_TABLE, LOCAL_TABLE})
            addresses += dump(RTM_GETADDR, family)
        # Links come last: whatever belongs to a link that is missing then has truly lost it.
        links = {link.index: link for link in self._links()}
        held = self._read("addresses", codec.read_address, _trimmed(addresses, codec.ADDRESS_PARTS))
        ours = self._hops("our routes", filter(is_ours, routes))
        # The black holes bear the kernel's protocol number, and so are read along with the system's routes.
        if known:
            others = [*known.routes, *(hop for hop in known.installed_routes if hop.link == NO_LINK)]
        else:
            others = self._hops("routes", (route for route in routes if not is_ours(route)))
        return Host(
            links,
            tuple(each for each in held if each.link in links),
            tuple(hop for hop in dict.fromkeys(others) if hop.link in links),
            frozenset(
                [*(hop for hop in ours if hop.link in links), *(hop for hop in others if hop.link == NO_LINK)]
            ),
            tuple(rules),
        )

    def _read(self, subject: str, read: Callable[[bytes], Value | None], bodies: list[bytes]) -> list[Value]:
        old = self._decoded[subject]
        new = self._decoded[subject] = {body: old.get(body) or read(body) for body in bodies}
        return [value for body in bodies if (value := new[body])]

    def _links(self) -> list[Link]:
        return self._read("links", codec.read_link, _trimmed(dump(RTM_GETLINK, 0), codec.LINK_PARTS))

    def _hops(self, subject: str, routes: Iterable[bytes]) -> list[KernelRoute]:
        return list(chain(*self._read(subject, codec.read_hops, _trimmed(routes, codec.ROUTE_PARTS))))

    def _routes(self, version: int, targets: Collection[Address], tables: set[int]) -> list[bytes]:
        """`tables` are those that the operator's rules name."""
        family, matters = codec.FAMILIES[version], route_test(version, targets)
        with contextlib.suppress(_TooMany):
            return dump(RTM_GETROUTE, family, matters, MAX_LISTED_ROUTES)
        routes = []
        for protocol in PROTOCOLS:
            routes += dump(RTM_GETROUTE, family, matters, protocol=protocol)
        for table in tables:
            with contextlib.suppress(_TooMany, FileNotFoundError):
                routes += dump(RTM_GETROUTE, family, matters, MAX_LISTED_ROUTES, table=table)
        wanted = [NOWHERE[version], *(target for target in targets if target.version == version)]
        uplinks = [link for link in self._links() if link.running and not link.is_tunnel]
        return [*routes, *filter(matters, _look_up(wanted, uplinks))]


def _trimmed(bodies: Iterable[bytes], parts: tuple[int, Container[int]]) -> list[bytes]:
    return [codec.trim(body, *parts) for body in bodies]


def _look_up(addresses: list[Address], links: list[Link]) -> Iterator[bytes]:
    """The route that the kernel would take to each address by each link."""
    with contextlib.closing(Channel()) as channel:
        for address, link in product(addresses, links):
            fields = {"family": codec.FAMILIES[address.version], "dst_len": address.max_prefixlen}
            request = message(rtmsg, fields | {"flags": RTM_F_FIB_MATCH}, dst=str(address), oif=link.index)
            with contextlib.suppress(OSError):  # it has none
                yield channel.ask(RTM_GETROUTE, request)


def dump(
    kind: int,
    family: int,
    keep: Callable[[bytes], bool] = bool,
    most: int | None = None,
    *,
    protocol: int = 0,
    table: int | None = None,
) -> list[bytes]:
    for _ in range(DUMP_ATTEMPTS):
        request = message(_REQUESTS[kind], {"family": family, "proto": protocol}, table=table)
        try:
            with contextlib.closing(Channel()) as channel:  # to be free to break off
                entries = channel.dump(kind, request)
                # A kernel without IPv6 answers a request for it with every family that it has.
                kept = [body for body in filter(keep, islice(entries, most)) if body[0] == family]
                if next(entries, None):
                    raise _TooMany
                return kept
        except NetlinkDumpInterrupted:
            time.sleep(RETRY_SECONDS)
        except OSError as error:
            if error.errno in (errno.EAFNOSUPPORT, errno.EOPNOTSUPP):
                return []
            raise
    raise OSError(errno.EAGAIN, "it keeps changing")
