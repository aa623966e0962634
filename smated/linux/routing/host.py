"""The host's links, addresses and routing as plain values, and the way out that they offer a path."""

from dataclasses import dataclass, replace
from functools import cached_property
from ipaddress import IPv4Interface, IPv6Interface, ip_network

from smated.config.model import Address
from smated.core.settings import Network
from smated.linux.routing.rules import OWNERS, Rule, SystemRule

InterfaceAddress = IPv4Interface | IPv6Interface

MAIN_TABLE, LOCAL_TABLE = 254, 255
SWITCH_TABLES = range(1 << 29, 1 << 29 | 1 << 28)  # of the kill switches
NO_LINK = 0  # of their routes, which are black holes
KERNEL_METRICS = {4: 0, 6: 1024}  # of a route that states none
TUNNEL_GROUP = 1 << 30  # of every smated's devices; far from the groups that an operator would number
EVERYWHERE = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}
UNIQUE_LOCAL = ip_network("fc00::/7")


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    mtu: int = 1500
    running: bool = True  # up, and with a carrier
    point_to_point: bool = False  # needs no gateway, as PPP and most modems
    group: int = 0
    kind: str | None = None  # as `ip link add` names it

    @property
    def is_tunnel(self) -> bool:
        """Whether it is a smated's. The first release numbered its groups upwards from ours."""
        return TUNNEL_GROUP <= self.group < TUNNEL_GROUP + OWNERS


@dataclass(frozen=True)
class LinkAddress:
    link: int
    address: InterfaceAddress
    lasting: bool = True  # neither deprecated, temporary nor secondary


@dataclass(frozen=True)
class KernelRoute:
    """One next hop of a unicast route, or a black hole of ours."""

    destination: Network
    link: int
    gateway: Address | None = None
    table: int = MAIN_TABLE
    metric: int = 0
    source: Address | None = None  # the one that it prefers
    other_links: tuple[int, ...] = ()  # further hops, in a route of our own that has no gateway
    only_from: Network | None = None  # in IPv6, a route may be for the addresses of one delegated prefix

    def is_meant_for(self, source: Address) -> bool:
        return source == self.source or (self.only_from is not None and source in self.only_from)

    @property
    def switch(self) -> int | None:
        """The number of the kill switch that it is part of."""
        return self.table % OWNERS if self.link == NO_LINK else None


@dataclass(frozen=True)
class Exit:
    """How packets from one of our addresses leave the host."""

    link: Link
    source: Address
    route: KernelRoute


class NoExit(Exception):
    """Its text says what is missing."""


@dataclass(frozen=True)
class Host:
    links: dict[int, Link]
    addresses: tuple[LinkAddress, ...]
    routes: tuple[KernelRoute, ...]  # the system's own, as far as the survey kept them
    installed_routes: frozenset[KernelRoute] = frozenset()  # by any smated, running or not
    rules: tuple[Rule | SystemRule, ...] = ()  # in the kernel's order

    @cached_property
    def installed_rules(self) -> frozenset[Rule]:
        return frozenset(rule for rule in self.rules if isinstance(rule, Rule))

    @cached_property
    def switches(self) -> set[int]:
        """The numbers of the kill switches that are installed, even in part."""
        parts: list[Rule | KernelRoute] = [*self.installed_rules, *self.installed_routes]
        return {part.switch for part in parts if part.switch is not None}

    @cached_property
    def connected(self) -> list[LinkAddress]:
        """The addresses of working links other than tunnels, and so the networks that this host is on."""
        links = {link.index for link in self.links.values() if link.running and not link.is_tunnel}
        return [held for held in self.addresses if held.link in links]

    @cached_property
    def destinations(self) -> set[tuple[int, Network]]:
        """Of the main table's routes, each after its link."""
        return {(route.link, route.destination) for route in self.routes if route.table == MAIN_TABLE}

    def system_rules(self, version: int) -> list[SystemRule]:
        return [rule for rule in self.rules if isinstance(rule, SystemRule) and rule.version == version]

    def find_exit(self, remote: Address, interface: str | None, source: Address | None) -> Exit:
        """The way to `remote` for a path that names an interface, a source address or both."""
        return self.find_exits(remote, interface, source)[0]

    def find_exits(self, remote: Address, interface: str | None, source: Address | None) -> list[Exit]:
        """The likeliest first. There are several only if the link must borrow an address."""
        link = self._named(interface) if interface else self._holder(source)
        if not link.running:
            raise NoExit(f"interface {link.name} is down or has no carrier")
        held = [each for each in self.addresses if each.address.ip == source] or self._sources(link, remote)
        borrowed = [] if source else self._borrowed(link, remote, held)
        if not (held or borrowed) or (source and source != held[0].address.ip):
            raise NoExit(f"interface {link.name} has no address {source or f'for IPv{remote.version}'}")
        if source and source.version != remote.version:
            raise NoExit(f"{source} cannot reach an IPv{remote.version} address")
        routes = self._routes_by(link, remote)
        if not routes and not interface:  # an address of the loopback or the LAN may leave by any link
            tables = [*self._tables_for(held[0], remote), MAIN_TABLE]
            routes = [each for each in self._outside() if each.table in tables and remote in each.destination]
        if not routes:
            raise NoExit(f"interface {link.name} has no route to {remote}; give it a default route")
        own = [self._best_exit(routes, held, remote)] if held else []
        others = [self._best_exit(routes, [each], remote) for each in borrowed]
        return own + sorted(others, key=lambda way: not way.route.is_meant_for(way.source))

    def default_exits(self, version: int) -> list[Exit]:
        """An exit for each address of each uplink, which is a link with a default route."""
        exits = []
        defaults = [route for route in self._outside() if route.destination == EVERYWHERE[version]]
        for held in self.addresses:
            routes = [route for route in defaults if route.link == held.link]
            if routes and held.address.version == version and not held.address.is_link_local:
                exits.append(self._best_exit(routes, [held], EVERYWHERE[version][0]))
        return exits

    def borrowing_exits(self) -> list[Exit]:
        """For the links with an IPv6 default route and no address of their own but a link-local one."""
        anywhere, addressed = EVERYWHERE[6][0], {way.link.index for way in self.default_exits(6)}
        return [
            self._best_exit([route], [held], anywhere)
            for route in self._outside()
            if route.destination == EVERYWHERE[6] and route.link not in addressed
            for held in self._borrowed(self.links[route.link], anywhere, [])
        ]

    def routeless_exits(self, version: int) -> list[Exit]:
        """An exit for each address of each point-to-point link that has no default route."""
        routed = {way.link for way in self.default_exits(version)}
        return [
            Exit(link, held.address.ip, KernelRoute(EVERYWHERE[version], link.index))
            for held in self.connected
            if (link := self.links[held.link]).point_to_point and link not in routed
            if held.address.version == version and not held.address.is_link_local
        ]

    def _outside(self) -> list[KernelRoute]:
        """A routing daemon may lead routes into a tunnel, and those are no way out for another."""
        return [route for route in self.routes if not self.links[route.link].is_tunnel]

    def _tables_for(self, held: LinkAddress, remote: Address) -> list[int | None]:
        """Those that the operator's rules name for this address, in their order."""
        source, link = held.address.ip, self.links[held.link].name
        rules = self.system_rules(remote.version)
        return [rule.table for rule in rules if rule.singles_out(source, remote, link)]

    def _named(self, name: str) -> Link:
        for link in self.links.values():
            if link.name == name:
                return link
        raise NoExit(f"there is no interface {name}")

    def _holder(self, source: Address | None) -> Link:
        for held in self.addresses:
            if held.address.ip == source:
                return self.links[held.link]
        raise NoExit(f"no interface has the address {source}")

    def _sources(self, link: Link, remote: Address) -> list[LinkAddress]:
        """The link's addresses that could reach `remote`, those of its own scope first."""
        usable = [
            held
            for held in self.addresses
            if held.link == link.index
            and held.address.version == remote.version
            and held.address.is_link_local == remote.is_link_local
        ]
        return sorted(usable, key=lambda held: (held.address.ip in UNIQUE_LOCAL) != (remote in UNIQUE_LOCAL))

    def _borrowed(self, link: Link, remote: Address, own: list[LinkAddress]) -> list[LinkAddress]:
        """A line that only delegates an IPv6 prefix leaves the router's address on its LAN."""

        def suits(held: LinkAddress) -> bool:
            address = held.address.ip
            is_routable = address.version == 6 and not (address.is_link_local or address.is_loopback)
            return is_routable and (address not in UNIQUE_LOCAL or remote in UNIQUE_LOCAL)

        if remote.version != 6 or remote.is_link_local or any(map(suits, own)):
            return []
        uplinks = {link.index} | {route.link for route in self.routes if route.destination == EVERYWHERE[6]}
        inside = {index for index, each in self.links.items() if not each.is_tunnel} - uplinks
        found = [held for held in self.addresses if held.link in inside and suits(held)]
        return [held for held in found if held.lasting] or found

    def _routes_by(self, link: Link, remote: Address) -> list[KernelRoute]:
        routes = [route for route in self.routes if route.link == link.index and remote in route.destination]
        if not routes and link.point_to_point:
            return [KernelRoute(EVERYWHERE[remote.version], link.index)]
        return routes

    def _best_exit(self, routes: list[KernelRoute], sources: list[LinkAddress], remote: Address) -> Exit:
        def cost(pair: tuple[KernelRoute, LinkAddress]) -> tuple[int, ...]:
            route, held = pair
            # One link may hold several subnets, each with a gateway that accepts only its own.
            beside = route.gateway is not None and route.gateway in held.address.network
            suits = route.is_meant_for(held.address.ip), beside
            specific = route.destination.prefixlen
            return -specific, not any(suits), route.table != MAIN_TABLE, route.metric, not held.lasting

        route, held = min(((route, held) for route in routes for held in sources), key=cost)
        for table in self._tables_for(held, remote):  # the operator's rules choose the route, not the source
            if ruled := [(each, held) for each in routes if each.table == table]:
                route, _ = min(ruled, key=cost)
                break
        if any(each.link == route.link and each.address.ip == route.gateway for each in self.addresses):
            route = replace(route, gateway=None)  # as some modems say "no gateway"; on-link, it is refused
        return Exit(self.links[route.link], held.address.ip, route)
