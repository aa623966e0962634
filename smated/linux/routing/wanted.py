"""The routes and rules that a process's tunnels need on a given host. Nothing here touches the kernel.

Of the main table, a tunnel changes only the routes into its own device. Everything else is done by rules
and by tables of their own. The rules that draw traffic in come after all of the operator's, which so win.
"""

import socket
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from ipaddress import ip_network
from itertools import count, product

from smated.config.model import Address
from smated.core.settings import Network
from smated.linux.routing import kill_switch
from smated.linux.routing.host import (
    EVERYWHERE,
    KERNEL_METRICS,
    LOCAL_TABLE,
    MAIN_TABLE,
    TUNNEL_GROUP,
    Exit,
    Host,
    InterfaceAddress,
    KernelRoute,
)
from smated.linux.routing.remains import Remains
from smated.linux.routing.rules import (
    ALL_BITS,
    LENGTH_BITS,
    OWNERS,
    Guard,
    Priority,
    Rule,
    SystemRule,
    probe_mark,
)

DNS_PORTS = (53, 853)

# A process is known by the index of one of its devices, which no two share and which a crash frees.
# That number marks its rules, and is part of the number of each of its tables.
FIRST_TABLE = 1 << 30
TABLES_EACH = 1 << 10
# Holds every tunnel's default route, so that the lowest metric wins. Its number is one of those that the
# loopback would have, which no smated of any release takes for the remains of a crash.
SHARED_TABLE = FIRST_TABLE + 2 * TABLES_EACH


def owner_of_device(index: int) -> int:
    return index % (OWNERS - 1) + 1  # never 0, which the kernel reads as no mark


def owner_of_route(route: KernelRoute) -> int:
    if route.table in (MAIN_TABLE, SHARED_TABLE):
        return owner_of_device(route.link)
    return (route.table - FIRST_TABLE) // TABLES_EACH


class Plan:
    def __init__(self, host: Host, devices: Collection[int], remains: Remains | None = None) -> None:
        """With no `remains`, the kill switch and the masquerading are left as they are."""
        self.remains = remains
        self.routes: set[KernelRoute] = set()
        self.rules: set[Rule] = set()
        self.warnings: set[str] = set()
        self._host, self._devices = host, devices
        self._owner = owner_of_device(next(iter(devices), 0))
        self._carried: set[Network] = set()
        self._dialled: dict[tuple[int, Address | None], set[str]] = {}
        self._tables = {
            replace(route, table=MAIN_TABLE, metric=0): route.table
            for route in host.installed_routes
            if route.table not in (MAIN_TABLE, SHARED_TABLE) and owner_of_route(route) == self._owner
        }
        self._switched: set[int] = set()  # the IP versions in which it drops more than a default route
        if remains:
            self._switched = {network.version for network in remains.dropped if network.prefixlen}
            self.routes |= kill_switch.black_holes(remains.number, remains.dropped)
            self.rules |= kill_switch.rules(remains.number, remains.dropped)

    def carry(
        self, device: int, networks: Iterable[Network], addressed: Collection[int], metric: int | None
    ) -> None:
        """Send these into the tunnel, which has addresses of the IP versions in `addressed`."""
        copied = False
        for network in networks:
            version = network.version
            # IPv6 would take a metric of 0 for none.
            rank = KERNEL_METRICS[version] if metric is None else metric or int(version == 6)
            if not network.prefixlen:
                self.routes.add(KernelRoute(network, device, table=SHARED_TABLE, metric=rank))
                self._capture(version, version in addressed)
            elif self._leaves_neighbours(network):
                self.routes.add(KernelRoute(network, device, metric=rank))
                if version == 6:  # for the leak guard, which cannot always tell if that route is in place
                    self.routes.add(KernelRoute(network, device, table=SHARED_TABLE, metric=rank))
                    copied = True
            else:
                continue
            self._carried.add(network)
        if copied:
            self._capture(6, addressed=False)

    def withhold(self, networks: Iterable[Network]) -> None:
        """Let these not leave in clear, though their tunnel has no device."""
        self._carried.update(networks)

    def connect(self, device: int, addresses: Iterable[InterfaceAddress]) -> None:
        """Stand in for the kernel's route to the device's own networks, if something has removed it."""
        for address in addresses:
            if address.network.num_addresses > 1 and (device, address.network) not in self._host.destinations:
                self.routes.add(KernelRoute(address.network, device, metric=KERNEL_METRICS[address.version]))

    def dial(self, way: Exit, remote: Address, name: str) -> None:
        """Keep a path on its uplink. A strict rp_filter follows the same rule, and so admits the answers."""
        path = Rule(remote.version, Priority.PATH, self._table(way.route), way.source, remote, vital=True)
        self._add(path)
        # The kernel removes the route with its link. Until we notice, the path must not enter the tunnel.
        self._add(replace(path, priority=Priority.PATH_GUARD, table=None))
        self._admit_gateway(way)
        self._dialled.setdefault((way.link.index, way.route.gateway), set()).add(name)

    def tell_apart(self, way: Exit, remote: Address, port: int, transport: int = socket.IPPROTO_UDP) -> None:
        """For a path whose address another uplink has too: rp_filter would expect both on the first."""
        path = Rule(remote.version, Priority.PATH_BY_PORT, self._table(way.route), way.source, remote)
        self._add(replace(path, transport=transport, source_port=port, vital=True))

    def answer(self, address: Address, port: int, transport: int = socket.IPPROTO_UDP) -> None:
        """Let a listener be reached, and answer, by every uplink and never through a tunnel."""
        answers = Rule(address.version, Priority.ANSWER_OTHERWISE, MAIN_TABLE, vital=True)
        answers = replace(answers, transport=transport, source_port=port)
        own = answers
        if transport == socket.IPPROTO_TCP:  # a router forwards plenty from port 443 too
            own = replace(own, incoming="lo") if address.is_unspecified else replace(own, source=address)
        self._add(own)
        self._add(_nearby(own, Priority.ANSWER_NEARBY))
        for way in self._host.default_exits(address.version):
            by_uplink = replace(answers, table=self._table(way.route))
            if address.is_unspecified or address == way.source:
                self._add(replace(by_uplink, priority=Priority.ANSWER_BY_ADDRESS, source=way.source))
                self._admit_gateway(way)
            if address.version == 6:  # IPv4 keeps to the interface that a packet names without being told
                self._add(replace(by_uplink, priority=Priority.ANSWER_BY_ARRIVAL, outgoing=way.link.name))

    def bypass_for_dns(
        self, timeouts: int, is_failing: bool, interfaces: Collection[str | None] = ()
    ) -> None:
        """Let this host's own queries out: by the preferred uplink at first, and by the next at each timeout.

        Those of the paths' `interfaces` that need no route count too: pppd gives only one link a default.
        Another tunnel, as to a spare hub, comes before them all, and again after any answer.
        """
        for version, port in product({held.address.version for held in self._host.addresses}, DNS_PORTS):
            exits = self._host.default_exits(version)
            exits.sort(key=lambda way: (way.route.table != MAIN_TABLE, way.route.metric))
            exits += [way for way in self._host.routeless_exits(version) if way.link.name in interfaces]
            tables = list(dict.fromkeys(self._table(way.route) for way in exits)) or [MAIN_TABLE]
            attempts: list[tuple[int, int | None]] = [(table, TUNNEL_GROUP) for table in tables]
            captured, turn = self._another_captures(version), timeouts
            if captured or self._another_carries(version):
                attempts.insert(0, (SHARED_TABLE if captured else tables[0], None))
                turn *= is_failing
            table, skipped = attempts[turn % len(attempts)]
            if table == SHARED_TABLE:
                continue
            queries = Rule(version, Priority.DNS, table, destination_port=port)
            self._add(replace(queries, incoming="lo"))
            self._add(replace(_nearby(queries, Priority.DNS_NEARBY), incoming="lo", skip_group=skipped))
            # To admit the answers: rp_filter is blind to the ports of rules that name the loopback.
            for way in exits:
                table = self._table(way.route)
                self._add(replace(queries, priority=Priority.DNS_BY_ADDRESS, table=table, source=way.source))

    def guard(self) -> Guard:
        """Add the rules that answer the firewall's probes, which must come before all of the operator's."""
        guarded: set[Network] = set()
        for version in {network.version for network in self._carried}:
            theirs = [rule.priority for rule in self._host.system_rules(version) if rule.table != LOCAL_TABLE]
            if (first := min([Priority.GATEWAY, *theirs])) == 0:
                self.warnings.add(f"an IPv{version} rule has priority 0, so leaks cannot be guarded against")
                continue
            networks = {network for network in self._carried if network.version == version}
            probe = Rule(version, first - 1, None, mark=probe_mark(self._owner, 0), mask=ALL_BITS, vital=True)
            for length in {network.prefixlen for network in networks} | ({0} if version == 6 else set()):
                by_main = replace(probe, table=MAIN_TABLE, skip_up_to=length - 1)
                rule = by_main if length else replace(probe, goto=self._last_priorities(version)[-1])
                self.rules.add(replace(rule, mark=probe_mark(self._owner, length)))
            self.rules.add(replace(probe, mask=ALL_BITS ^ LENGTH_BITS))  # any other finds no route
            guarded |= networks
        devices = {link.index for link in self._host.links.values() if link.is_tunnel} | {*self._devices}
        return Guard(frozenset(guarded), self._owner, frozenset(devices))

    def shared_gateways(self) -> Iterator[str]:
        """A warning for each set of paths that would fail together."""
        for (link, gateway), names in self._dialled.items():
            if len(names) > 1:
                by = self._host.links[link].name + (f" and the gateway {gateway}" if gateway else "")
                yield f"paths {' and '.join(sorted(names))} leave by {by}, so they will fail together"

    def do_without(self, route: KernelRoute) -> None:
        """The kernel has refused it. Leave its packets to the main table, and not to a rule with no route."""
        self.routes.remove(route)
        if route.table in (MAIN_TABLE, SHARED_TABLE) or route.switch is not None:
            return
        for rule in [rule for rule in self.rules if rule.table == route.table]:
            self.rules -= {rule, replace(rule, priority=Priority.PATH_GUARD, table=None)}
            if rule.priority == Priority.PATH:
                self.rules.add(replace(rule, table=MAIN_TABLE, skip_group=TUNNEL_GROUP))

    def surplus(self) -> tuple[set[KernelRoute], set[Rule]]:
        """What is installed but not planned, be it ours or left by a tunnel that crashed."""
        others = {owner_of_device(index) for index in self._host.links if index not in self._devices}
        routes = {
            route
            for route in self._host.installed_routes - self.routes
            if (owner_of_route(route) not in others if route.switch is None else self._decides(route.switch))
        }
        rules = {
            rule
            for rule in self._host.installed_rules - self.rules
            if (rule.owner not in others if rule.switch is None else self._decides(rule.switch))
        }
        return routes, rules

    def misplaced(self, added: list[Rule]) -> Iterator[list[Rule | SystemRule]]:
        """Rules of one priority apply in the order of their making. Each list here must go to the end."""
        shared: dict[tuple[int, int], list[Rule | SystemRule]] = {}
        for rule in (*self._host.rules, *added):
            is_foreign = isinstance(rule, SystemRule) or not (
                rule.switch is None or self._decides(rule.switch)
            )
            if is_foreign or rule in self.rules:
                shared.setdefault((rule.version, rule.priority), []).append(rule)
        for rules in shared.values():
            if rules != (in_order := sorted(rules, key=lateness)):
                yield list(filter(lateness, in_order))

    def _decides(self, switch: int) -> bool:
        return self.remains is not None and switch == self.remains.number

    def _capture(self, version: int, addressed: bool) -> None:
        """Take the place of the default route, leaving it and every more specific route as they are."""
        nearby, uplink_address, capture = self._last_priorities(version)
        self._add(Rule(version, nearby, MAIN_TABLE, skip_up_to=0, vital=True))
        self._add(Rule(version, capture, SHARED_TABLE, vital=True))
        # Whoever reaches the router at an uplink's address, as by SSH, is answered as before. But a
        # tunnel with no address borrows an uplink's, and then this rule would let its traffic out.
        if addressed:
            for way in self._host.default_exits(version):
                self._add(Rule(version, uplink_address, MAIN_TABLE, way.source, incoming="lo"))

    def _last_priorities(self, version: int) -> tuple[int, int, int]:
        """Behind the operator's rules, and behind the kill switch, which a crash must leave no way round."""
        theirs = [rule.priority for rule in self._host.system_rules(version)]
        if version in self._switched or any(Priority.NEARBY <= each <= Priority.LAST for each in theirs):
            return Priority.LAST, Priority.LAST, Priority.MAIN
        return Priority.NEARBY, Priority.UPLINK_ADDRESS, Priority.CAPTURE

    def _another_captures(self, version: int) -> bool:
        """Whether the winning default route leads into another process's tunnel."""
        theirs = {route for route in self._host.installed_routes if route.link not in self._devices}
        routes = [
            route
            for route in theirs | self.routes
            if (route.table, route.destination) == (SHARED_TABLE, EVERYWHERE[version])
        ]
        return bool(routes) and min(routes, key=lambda route: (route.metric, route in theirs)) in theirs

    def _another_carries(self, version: int) -> bool:
        """Whether any network is routed into another process's tunnel."""
        return any(
            (route.table, route.destination.version) == (MAIN_TABLE, version)
            and route.link not in self._devices
            for route in self._host.installed_routes
        )

    def _leaves_neighbours(self, network: Network) -> bool:
        """False for a network that this host is on, whose own route must win whatever its metric."""
        for held in self._host.connected:
            near, link = held.address.network, self._host.links[held.link].name
            if network == near:
                self.warnings.add(
                    f"{network} in routes is the network of {link}, so it stays out of the tunnel"
                )
                return False
            if network.prefixlen > near.prefixlen and network.network_address in near:
                self.warnings.add(f"{network} in routes takes part of {near} away from {link}")
        return True

    def _admit_gateway(self, way: Exit) -> None:
        """A strict rp_filter answers a gateway's ARP requests only on a link that the way back leaves by."""
        gateway = way.route.gateway
        if not gateway or gateway.version != 4 or way.source.version != 4:
            return
        if {held.link for held in self._host.connected if gateway in held.address.network} == {
            way.link.index
        }:
            return
        twins = {held.link for held in self._host.connected if held.address.ip == way.source}
        first, *others = sorted(twins if way.link.index in twins else {way.link.index})
        table = self._table(KernelRoute(ip_network(gateway), first, other_links=tuple(others)))
        self._add(Rule(4, Priority.GATEWAY, table, way.source, gateway))

    def _add(self, rule: Rule) -> None:
        self.rules.add(replace(rule, mark=self._owner))

    def _table(self, route: KernelRoute) -> int:
        """A table with only this route. None is reused for another, so no change misleads a packet."""
        hop = KernelRoute(route.destination, route.link, route.gateway, other_links=route.other_links)
        if hop not in self._tables:
            first = FIRST_TABLE + self._owner * TABLES_EACH
            self._tables[hop] = next(free for free in count(first) if free not in self._tables.values())
        self.routes.add(replace(hop, table=self._tables[hop], metric=KERNEL_METRICS[hop.destination.version]))
        return self._tables[hop]


def lateness(rule: Rule | SystemRule) -> tuple[int, ...]:
    """Sorts the rules of one priority. It is empty for those that come first, in any order."""
    if isinstance(rule, SystemRule):
        return (2,) if rule.priority == Priority.MAIN else ()
    if rule.switch is not None:
        return 1, -(rule.mark & LENGTH_BITS), rule.table != MAIN_TABLE
    return (2,) if rule.priority == Priority.LAST or rule.mask == ALL_BITS ^ LENGTH_BITS else ()


def _nearby(rule: Rule, priority: Priority) -> Rule:
    """For the same packets, the main table without its default route and its routes into tunnels."""
    return replace(rule, priority=priority, table=MAIN_TABLE, skip_up_to=0, skip_group=TUNNEL_GROUP)
