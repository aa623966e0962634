"""A site's paths: finds each one's way out, and keeps a socket open on it while links come and go."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from smated.config.model import Address, PathConfig
from smated.core.tunnel import Tunnel
from smated.linux.host import Exit, Host, NoExit
from smated.linux.plan import Plan
from smated.linux.pump import Pump
from smated.linux.resolver import Name
from smated.linux.sockets import PathSocket

log = logging.getLogger(__name__)

# A carrier's NAT or firewall can wedge one flow for good. This outlasts any stall and any handshake.
REDIAL_SECONDS = 5.0


@dataclass(frozen=True)
class Way:
    exit: Exit
    remote: Address

    @property
    def ends(self) -> tuple[int, Address, Address]:
        """What a socket is tied to. The gateway can change under it."""
        return self.exit.link.index, self.exit.source, self.remote

    def is_twin(self, other: "Way") -> bool:
        """As with two modems of one make, which hand out the same address."""
        return self.ends != other.ends and self.ends[1:] == other.ends[1:]


@dataclass
class Dialling:
    """The state of one path."""

    config: PathConfig
    name: Name
    up: bool = False
    remotes: list[Address] = field(default_factory=list)  # the next to try first
    planned: Way | None = None
    dialled: Way | None = None
    socket: PathSocket | None = None
    redial_at: float = 0.0  # unless it is up by then
    redial: bool = False
    obstacle: str | None = None


class Site:
    def __init__(self, tunnel: Tunnel, pump: Pump, replan: Callable[[], None]) -> None:
        self._tunnel, self._pump, self._replan = tunnel, pump, replan
        self._paths: dict[int, Dialling] = {}

    def add(self, path_id: int, config: PathConfig) -> None:
        host = config.remote.host
        name = next((name for name in self._names() if name.host == host), None) or Name(host, self._replan)
        self._paths[path_id] = Dialling(config, name)
        self._replan()

    def remove(self, path_id: int) -> None:
        if udp := self._paths.pop(path_id).socket:
            self._pump.remove(udp)
        self._replan()

    def set_state(self, path_id: int, up: bool) -> None:
        if path := self._paths.get(path_id):
            path.up = up
            path.redial_at = monotonic() + REDIAL_SECONDS
            self._replan()

    def tick(self) -> None:
        """Call about once a second: a dead path tries a fresh port, and its name's next address."""
        for path in self._paths.values():
            if path.up:
                continue
            path.name.refresh()
            if path.planned and not path.redial and monotonic() >= path.redial_at:
                path.redial = True
                path.remotes = path.remotes[1:] + path.remotes[:1]
                self._replan()

    def remotes(self) -> list[Address]:
        return [each for path in self._paths.values() for each in (*path.remotes, *path.name.addresses)]

    def plan(self, host: Host, plan: Plan) -> None:
        for path in self._paths.values():
            path.planned = _choose_way(path, host)
            if path.planned:
                plan.dial(path.planned.exit, path.planned.remote, path.config.settings.name)
        ways = [path.planned for path in self._paths.values() if path.planned]
        for path in self._paths.values():
            if path.planned and path.socket and any(map(path.planned.is_twin, ways)):
                plan.tell_apart(path.planned.exit, path.planned.remote, path.socket.port)
        if self._names() and not any(path.up for path in self._paths.values()):
            interfaces = [path.config.interface for path in self._paths.values()]
            plan.bypass_for_dns(max(name.timeouts for name in self._names()), interfaces)

    def routed(self) -> None:
        for path_id, path in self._paths.items():
            if _needs_new_socket(path):
                self._dial(path_id, path)
            path.dialled, path.redial = path.planned, False
            if not path.up:
                path.name.refresh()

    def _names(self) -> list[Name]:
        return [path.name for path in self._paths.values() if not path.name.is_literal]

    def _dial(self, path_id: int, path: Dialling) -> None:
        old, path.socket = path.socket, _open(path)  # while the old one holds its port, so the new differs
        path.redial_at = monotonic() + REDIAL_SECONDS
        if path.socket:
            self._pump.add(path.socket)
            self._tunnel.attach(path_id, path.socket.route, monotonic())
        elif old:
            self._tunnel.detach(path_id, monotonic())
        if old:
            self._pump.remove(old)
        self._pump.wake()
        self._replan()  # a rule may name the port


def _choose_way(path: Dialling, host: Host) -> Way | None:
    if not path.up:  # a path that works keeps its address, whatever the name says now
        known = path.name.addresses
        path.remotes = list(dict.fromkeys([each for each in path.remotes if each in known] + known))
    obstacles = []
    for position, remote in enumerate(path.remotes):
        try:
            way = Way(host.find_exit(remote, path.config.interface, path.config.source), remote)
        except NoExit as obstacle:
            obstacles.append(str(obstacle))
        else:
            path.remotes = path.remotes[position:] + path.remotes[:position]
            return way
    if obstacles:
        _report(path, min(obstacles))
    elif path.name.error:
        _report(path, f"cannot resolve {path.name.host}: {path.name.error}")
    return None


def _needs_new_socket(path: Dialling) -> bool:
    if path.up and path.planned and path.dialled:
        return path.planned.ends != path.dialled.ends
    return path.redial or path.planned != path.dialled


def _open(path: Dialling) -> PathSocket | None:
    way, config = path.planned, path.config
    if way is None:
        return None
    try:
        udp = PathSocket(way.exit.source, config.interface, way.remote, config.remote.port)
    except OSError as error:
        _report(path, f"cannot reach {way.remote} from {way.exit.source}: {error.strerror}")
        return None
    if path.obstacle or not path.redial:  # redialling can go on for ever
        log.info(
            "path %s dials %s from %s on %s",
            config.settings.name,
            udp.route,
            way.exit.source,
            way.exit.link.name,
        )
    path.obstacle = None
    return udp


def _report(path: Dialling, obstacle: str) -> None:
    if obstacle != path.obstacle:
        log.warning("path %s is waiting: %s", path.config.settings.name, obstacle)
    path.obstacle = obstacle
