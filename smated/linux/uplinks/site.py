"""A site's paths: routes each one's way out, and keeps it dialling while links come and go."""

import asyncio
import socket
from collections.abc import Callable

from smated.config.model import Address, PathConfig
from smated.core.output import Route
from smated.core.tunnel import Tunnel
from smated.linux.packets.pump import Pump
from smated.linux.routing.host import Host
from smated.linux.routing.wanted import Plan
from smated.linux.uplinks.dialling import Dialling
from smated.linux.uplinks.resolver import Name
from smated.linux.uplinks.target import Target, Way

TICK_SECONDS = 1.0


class Site:
    def __init__(self, tunnel: Tunnel, pump: Pump, replan: Callable[[], None]) -> None:
        self._tunnel, self._pump, self._replan = tunnel, pump, replan
        self._paths: dict[int, Dialling] = {}
        self._changed = asyncio.Event()  # so that a path may no longer be settled

    def add(self, path_id: int, config: PathConfig) -> None:
        known = {name.host: name for name in self._names()}

        def name_of(host: str) -> Name:
            return known.setdefault(host, Name(host, self._replan))

        self._paths[path_id] = Dialling(path_id, config, name_of, self._tunnel, self._pump, self._replan)
        self._replan()

    def remove(self, path_id: int) -> None:
        self._paths.pop(path_id).close()
        self._replan()

    def set_state(self, path_id: int, up: bool) -> None:
        if path := self._paths.get(path_id):
            path.set_state(up)
            self._changed.set()
            self._replan()

    def try_fresh_port(self, path_id: int) -> None:
        if path := self._paths.get(path_id):
            path.try_fresh_port()
            self._changed.set()

    def adopt(self, route: Route) -> None:
        """The hub has answered by a route that was on trial."""
        for path in self._paths.values():
            path.adopt(route)

    @property
    def is_settled(self) -> bool:
        return all(path.is_settled for path in self._paths.values())

    async def tend(self) -> None:
        """Tick while any path has something to wait for, and otherwise sleep."""
        while True:
            while not self.is_settled:
                await asyncio.sleep(TICK_SECONDS)
                self.tick()
            self._changed.clear()
            await self._changed.wait()

    def tick(self) -> None:
        """A dead path tries a fresh port, its name's other addresses, and TCP."""
        is_lost = not any(path.up for path in self._paths.values())
        for path in self._paths.values():
            path.tick()
            if is_lost:  # only then does DNS leave by the uplinks, and not by the tunnel
                path.ask_own_uplink()

    def exits(self) -> dict[str, str]:
        """The interface that each path leaves by, if it has a way out."""
        return {
            path.config.settings.name: way.exit.link.name
            for path in self._paths.values()
            for way in _ways(path)
        }

    def obstacle(self, name: str) -> str | None:
        """Why the path of that name has no way out, if it has none."""
        paths = (
            path for path in self._paths.values() if path.config.settings.name == name and not _ways(path)
        )
        return next((target.obstacle for path in paths for target in path.targets if target.obstacle), None)

    def remotes(self) -> list[Address]:
        return [
            each
            for path_id, path in self._paths.items()
            for target in path.targets
            for each in (*target.remotes, *target.name.candidates(path_id))
        ]

    def plan(self, host: Host, plan: Plan) -> None:
        for path in self._paths.values():
            path.plan(host)
            for way in _ways(path):
                plan.dial(way.exit, way.remote, path.config.settings.name)
        ways = [way for path in self._paths.values() for way in _ways(path)]
        for path in self._paths.values():
            path.has_twin = any(own.is_twin(other) for own in _ways(path) for other in ways)
            for flow in path.flows() if path.has_twin else ():
                if planned := flow.target.planned:
                    transport = socket.IPPROTO_TCP if flow.target.is_tcp else socket.IPPROTO_UDP
                    plan.tell_apart(planned.exit, planned.remote, flow.socket.port, transport)
        if (names := self._names()) and not any(path.up for path in self._paths.values()):
            interfaces = [path.config.interface for path in self._paths.values()]
            is_failing = any(name.timed_out for name in names)
            plan.bypass_for_dns(max(name.timeouts for name in names), is_failing, interfaces)

    def routed(self) -> None:
        for path in self._paths.values():
            path.routed()
        self._changed.set()

    def _targets(self) -> list[Target]:
        return [target for path in self._paths.values() for target in path.targets]

    def _names(self) -> list[Name]:
        return [target.name for target in self._targets() if not target.name.is_literal]


def _ways(path: Dialling) -> list[Way]:
    return [target.planned for target in path.targets if target.planned]
