"""Makes the kernel agree with a plan, in an order that sends no packet astray. Every call blocks."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from smated.config.model import Config
from smated.errors import UserError
from smated.linux.routing.host import EVERYWHERE, Host, InterfaceAddress, KernelRoute
from smated.linux.routing.netlink import Netlink, masquerade
from smated.linux.routing.netlink.firewall import Firewall
from smated.linux.routing.netlink.routing import Command
from smated.linux.routing.remains import Remains
from smated.linux.routing.rules import Guard, Rule
from smated.linux.routing.wanted import SHARED_TABLE, Plan, lateness

log = logging.getLogger(__name__)

# A packet that was routed before a repair must not meet the guard after it. They are microseconds apart.
DRAIN_SECONDS = 0.02
QUIET_SECONDS = 30.0  # between reports of repairs, should another program keep undoing them

Step = tuple[str, Callable[[], None]]  # a change, after the words for it


class Installer:
    def __init__(self) -> None:
        self.netlink = Netlink()
        self.refusals: set[str] = set()  # of the last `apply`
        self.warnings: set[str] = set()
        self._firewall = Firewall()
        self._addresses: dict[int, set[InterfaceAddress]] = {}  # those that we gave each device
        self._in_force: set[KernelRoute | Rule] = set()
        self._masqueraded: frozenset[str] | None = None  # until the kernel has been asked
        self._acted = False
        self._next_report = 0.0

    def set_up(self, device: int, config: Config) -> None:
        try:
            self.netlink.bring_up(device, config.mtu)
        except OSError as error:
            raise UserError(f"cannot bring {config.device} up: {error.strerror}. Check tunnel.mtu.") from None
        for address in config.addresses:
            try:
                self.netlink.address("add", device, address)
            except OSError as error:
                remedy = "Enable IPv6 (sysctl disable_ipv6), or remove" if address.version == 6 else "Correct"
                raise UserError(
                    f"cannot give {config.device} the address {address}: {error.strerror}. "
                    f"{remedy} that entry of tunnel.addresses."
                ) from None

    def apply(self, host: Host, plan: Plan, configs: Mapping[int, Config]) -> bool:
        """New before old, and a route before the rule that leads to it. Returns whether anything changed."""
        self.refusals, self._acted = set(), False
        guard = plan.guard()
        probes = {rule for rule in plan.rules if rule.mask}
        self.warnings = {*plan.warnings, *plan.shared_gateways()}
        if exposed := self._notice_removals(host, plan, guard):
            self._enforce(replace(guard, shut=exposed))
        self._add(host, plan, renumbered=self._mend_devices(host, configs))
        if exposed:
            time.sleep(DRAIN_SECONDS)
        self._enforce(guard if probes <= plan.rules else Guard())  # unanswered, it would drop for ever
        self._remove_surplus(plan)
        if plan.remains:
            self._masquerade(plan.remains)
        self._in_force = {*plan.rules, *(route for route in plan.routes if route.link in configs)}
        return self._acted

    def close(self, configs: Mapping[int, Config], remains: Remains | None = None) -> None:
        """Leaves the host as it was found, but for the `remains`."""
        with contextlib.closing(self.netlink), contextlib.closing(self._firewall):
            host = self.netlink.survey()
            self.apply(host, Plan(host, configs, remains), {})

    def _notice_removals(self, host: Host, plan: Plan, guard: Guard) -> frozenset[int]:
        """Returns the lengths of the routes whose packets may have been sent astray."""
        rules = (plan.rules - host.installed_rules) & self._in_force
        routes = (plan.routes - host.installed_routes) & self._in_force
        if (rules or routes) and time.monotonic() >= self._next_report:
            self._next_report = time.monotonic() + QUIET_SECONDS
            log.warning(
                "another program removed %d of our routing rules and %d of our routes; putting them back. "
                "'smated doctor' looks for the setting that would stop it",
                len(rules),
                len(routes),
            )
        captures = {EVERYWHERE[rule.version] for rule in rules if rule.table == SHARED_TABLE}
        astray = guard.networks & (captures | {route.destination for route in routes})
        return frozenset(network.prefixlen for network in astray)

    def _mend_devices(self, host: Host, configs: Mapping[int, Config]) -> set[int]:
        """Returns those that lost an address, and perhaps their routes with it."""
        present = {(held.link, held.address) for held in host.addresses}
        renumbered = set()
        for device, config in configs.items():
            link = host.links.get(device)
            if link and (link.mtu != config.mtu or not link.running or not link.is_tunnel):
                self._try(f"set up {config.device}", partial(self.netlink.bring_up, device, config.mtu))
            missing = [address for address in config.addresses if (device, address) not in present]
            steps = [*self._address_steps("add", device, missing)] if link else []
            if old := self._addresses.get(device, set()) - set(config.addresses):
                # New before old, and again after: an IPv4 address takes later ones of its subnet with it.
                steps += self._address_steps("del", device, old)
                steps += self._address_steps("add", device, config.addresses)
                renumbered.add(device)
            for step in steps:
                self._try(*step)
        self._addresses = {device: set(config.addresses) for device, config in configs.items()}
        return renumbered

    def _address_steps(
        self, command: Command, device: int, addresses: Iterable[InterfaceAddress]
    ) -> Iterator[Step]:
        for address in addresses:
            verb = "add" if command == "add" else "remove"
            yield f"{verb} the address {address}", partial(self.netlink.address, command, device, address)

    def _add(self, host: Host, plan: Plan, renumbered: set[int]) -> None:
        netlink = self.netlink
        for route in plan.routes - {route for route in host.installed_routes if route.link not in renumbered}:
            if not self._try(f"add a route to {route.destination}", partial(netlink.route, "add", route)):
                plan.do_without(route)
        added = sorted(plan.rules - host.installed_rules, key=lambda rule: (rule.priority, lateness(rule)))
        for rule in added:
            if not self._try(f"add an IPv{rule.version} routing rule", partial(netlink.rule, "add", rule)):
                plan.rules.remove(rule)
        for rules in plan.misplaced(added):
            self._try(f"reorder the IPv{rules[0].version} routing rules", partial(netlink.move_last, rules))

    def _remove_surplus(self, plan: Plan) -> None:
        routes, rules = plan.surplus()
        for rule in sorted(rules, key=lambda rule: (rule.priority, lateness(rule)), reverse=True):
            self._try(f"remove an IPv{rule.version} routing rule", partial(self.netlink.rule, "del", rule))
        for route in routes:
            self._try(f"remove a route to {route.destination}", partial(self.netlink.route, "del", route))

    def _enforce(self, guard: Guard) -> None:
        try:
            self._firewall.enforce(guard)
        except OSError as error:
            self.warnings.add(
                f"cannot guard against leaks ({error.strerror}), which needs Linux 5.12 and nftables. "
                "If another program removes our routes, packets leave in clear until they are back"
            )

    def _masquerade(self, remains: Remains) -> None:
        number, devices = remains.number, remains.masqueraded
        try:
            if devices and not (devices == self._masqueraded and masquerade.is_whole(number)):
                if devices == self._masqueraded:
                    log.warning("another program removed the table for nat; putting it back")
                masquerade.put_up(number, devices)
            elif not devices and devices != self._masqueraded and number in masquerade.numbers():
                masquerade.take_down(number)
        except OSError as error:
            if devices or self._masqueraded:
                self.refusals.add(f"cannot change the table for nat, which needs nftables: {error.strerror}")
        else:
            self._masqueraded = devices

    def _try(self, what: str, change: Callable[[], None]) -> bool:
        self._acted = True
        try:
            change()
        except OSError as error:
            self.refusals.add(f"cannot {what}: {error.strerror}")
            return False
        return True
