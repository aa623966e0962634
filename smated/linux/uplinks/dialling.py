"""The sockets of one of a site's paths.

A path changes its socket without loss in three steps: a new one is on trial until the hub has answered a
handshake by it; then the core sends by it; and the old one is read until what was under way has arrived.
That serves for a fresh port, for falling back to TCP, and for returning to UDP.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from smated.config.model import PathConfig
from smated.core.output import Route
from smated.core.tunnel import Tunnel
from smated.linux.packets import tcp
from smated.linux.packets.pump import Pump
from smated.linux.packets.sockets import PathSocket
from smated.linux.routing.host import Host
from smated.linux.uplinks.resolver import Name
from smated.linux.uplinks.target import Target, Way

log = logging.getLogger(__name__)

# A carrier's NAT or firewall can wedge one flow for good. This outlasts any stall and any handshake.
REDIAL_SECONDS = 5.0
FALLBACK_SECONDS = 2.0  # down for this long, a path tries TCP
TRIAL_SECONDS = 4.0
RETIRED_SECONDS = 5.0  # longer than any path holds a shard
UDP_RETRY_SECONDS = 10.0  # between the trials of UDP by a path on TCP
# Some firewalls pass the start of a flow. Each return to UDP that fails this soon doubles the next wait.
STEADY_SECONDS = 60.0
MAX_UDP_WAIT_SECONDS = 600.0


@dataclass(eq=False)
class Flow:
    socket: PathSocket | tcp.Connection
    target: Target
    way: Way
    until: float = math.inf  # when a trial ends, or a retired socket is closed


class Dialling:
    def __init__(
        self,
        path_id: int,
        config: PathConfig,
        names: Callable[[str], Name],
        tunnel: Tunnel,
        pump: Pump,
        replan: Callable[[], None],
    ) -> None:
        self._id, self.config = path_id, config
        self._tunnel, self._pump, self._replan = tunnel, pump, replan
        remote, fallback = config.remote, config.remote_tcp
        self._udp = None if config.tcp_only else Target(names(remote.host), remote.port, is_tcp=False)
        self._tcp = fallback and Target(names(fallback.host), fallback.port, is_tcp=True)
        self.targets = [target for target in (self._udp, self._tcp) if target]
        self.up = False
        self.has_twin = False  # so that a rule names each of its ports
        self._current: Flow | None = None
        self._trials: dict[Target, Flow] = {}
        self._retired: list[Flow] = []
        self._changed_at = self._dialled_at = monotonic()
        self._redial = False
        self._returned_at, self._udp_wait = -math.inf, FALLBACK_SECONDS

    def flows(self) -> Iterator[Flow]:
        yield from filter(None, (self._current, *self._trials.values(), *self._retired))

    def close(self) -> None:
        for flow in self.flows():
            self._pump.remove(flow.socket)

    def set_state(self, up: bool) -> None:
        self.up, self._changed_at = up, monotonic()
        if up and self._tcp in self._trials:
            self._pump.remove(self._trials.pop(self._tcp).socket)

    def try_fresh_port(self) -> None:
        if self._current:
            self._begin_trial(self._current.target)

    def adopt(self, route: Route) -> None:
        """The hub has answered by this route."""
        trial = next((flow for flow in self._trials.values() if flow.socket.route == route), None)
        if trial is None:
            return
        del self._trials[trial.target]
        trial.target.obstacle = None
        if self._current and self._current.target is trial.target:
            log.info("path %s moves to a fresh port", self.config.settings.name)
        else:
            self._change_transport(trial)
        self._use(trial)

    @property
    def is_settled(self) -> bool:
        """Up by its preferred transport and with no other socket, so that `tick` has nothing to do."""
        is_preferred = self._current is not None and self._current.target is self.targets[0]
        return self.up and is_preferred and not (self._trials or self._retired)

    def tick(self) -> None:
        now = monotonic()
        for flow in [flow for flow in self._retired if now >= flow.until]:
            self._retired.remove(flow)
            self._pump.remove(flow.socket)
        for trial in list(self._trials.values()):
            if now < trial.until:
                self._ask(trial)
            else:
                self._end_trial(trial, "no answer")
        if not self.up:
            self._refresh_names()
            is_overdue = now >= max(self._changed_at, self._dialled_at) + REDIAL_SECONDS
            if is_overdue and self._udp and self._udp.planned and not self._redial:
                self._redial = True
                self._udp.rotate()
                self._replan()
        self._begin_due_trials()

    def plan(self, host: Host) -> None:
        for target in self.targets:
            is_working = self.up and self._current is not None and self._current.target is target
            if obstacle := target.plan(host, self.config, is_working):
                self._report(target, obstacle)

    def routed(self) -> None:
        if self._needs_new_socket():
            self._use(self._open_udp())
        for target in self.targets:
            target.routed = target.planned
        self._redial = False
        if not self.up:
            self._refresh_names()
        self._begin_due_trials()

    def _needs_new_socket(self) -> bool:
        """For what cannot wait for a trial, because the socket in use is dead or has lost its way."""
        target = self._current.target if self._current else self._udp
        if target is None:
            return False
        if self.up and target.planned and self._current:
            return target.planned.ends != self._current.way.ends
        return self._redial or target.planned != target.routed

    def _open_udp(self) -> Flow | None:
        flow = self._open(self._udp) if self._udp else None
        if flow and (flow.target.obstacle or not self._redial):  # redialling can go on for ever
            name, way = self.config.settings.name, flow.way.exit
            log.info("path %s dials %s from %s on %s", name, flow.socket.route, way.source, way.link.name)
            flow.target.obstacle = None
        return flow

    def _open(self, target: Target) -> Flow | None:
        if (way := target.planned) is None:
            return None
        ends = way.exit.source, self.config.interface, way.remote, target.port
        try:
            socket = tcp.connect(*ends, self._on_end) if target.is_tcp else PathSocket(*ends)
        except OSError as error:
            self._report(target, f"cannot reach {way.remote} from {way.exit.source}: {error.strerror}")
            return None
        self._pump.add(socket)
        if self.has_twin:
            self._replan()
        return Flow(socket, target, way)

    def _use(self, flow: Flow | None) -> None:
        old, self._current, self._dialled_at = self._current, flow, monotonic()
        if flow:
            self._tunnel.attach(self._id, flow.socket.route, monotonic())
        elif old:
            self._tunnel.detach(self._id, monotonic())
        if old:
            old.until = monotonic() + RETIRED_SECONDS
            self._retired.append(old)
        self._pump.wake()

    def _change_transport(self, trial: Flow) -> None:
        name, now = self.config.settings.name, monotonic()
        if self._udp is None:
            log.info("path %s is connected to %s", name, trial.socket.route)
        elif trial.target.is_tcp:
            log.warning("path %s falls back to %s: UDP gets no answer", name, trial.socket.route)
            is_flapping = now - self._returned_at < STEADY_SECONDS
            self._udp_wait = (
                min(2 * self._udp_wait, MAX_UDP_WAIT_SECONDS) if is_flapping else FALLBACK_SECONDS
            )
            self._udp.try_at = now + self._udp_wait
        else:
            log.info("path %s returns to UDP", name)
            self._returned_at = now

    def _begin_due_trials(self) -> None:
        now = monotonic()
        if self._current and self._current.target.is_tcp and self._udp and now >= self._udp.try_at:
            self._begin_trial(self._udp)
        has_waited = self._current is None or now >= self._changed_at + FALLBACK_SECONDS
        is_new = self._current and self._current.target.is_tcp and now < self._dialled_at + REDIAL_SECONDS
        if self._tcp and not self.up and has_waited and not is_new and now >= self._tcp.try_at:
            self._begin_trial(self._tcp)

    def _begin_trial(self, target: Target) -> None:
        if target in self._trials or target.planned != target.routed:
            return
        if target.planned is None:
            target.name.refresh()
        elif trial := self._open(target):
            trial.until = monotonic() + TRIAL_SECONDS
            self._trials[target] = trial
            self._ask(trial)

    def _ask(self, trial: Flow) -> None:
        self._tunnel.try_route(self._id, trial.socket.route, monotonic())
        self._pump.wake()

    def _end_trial(self, trial: Flow, cause: str) -> None:
        target = trial.target
        self._pump.remove(self._trials.pop(target).socket)
        target.try_at = monotonic() + (FALLBACK_SECONDS if target.is_tcp else UDP_RETRY_SECONDS)
        if target.is_tcp and not self.up:
            self._report(target, f"{trial.socket.route}: {cause}")
        if not (self.up and self._current and self._current.target is target):
            target.name.refresh()
            if len(target.remotes) > 1:
                target.rotate()
                self._replan()

    def _on_end(self, connection: tcp.Connection) -> None:
        flow = next(flow for flow in self.flows() if flow.socket is connection)
        if self._trials.get(flow.target) is flow:
            self._end_trial(flow, str(connection.error))
            return
        if flow is self._current:
            self._report(flow.target, f"{connection}: {connection.error}")
            has_lasted = monotonic() >= self._dialled_at + FALLBACK_SECONDS
            self._use(self._open_udp())
            flow.target.try_at = monotonic() + FALLBACK_SECONDS
            if has_lasted:
                self._begin_trial(flow.target)
        self._retired.remove(flow)
        self._pump.remove(connection)

    def _refresh_names(self) -> None:
        for target in self.targets:
            target.name.refresh()

    def _report(self, target: Target, obstacle: str) -> None:
        if all(obstacle != each.obstacle for each in self.targets):
            log.warning("path %s is waiting: %s", self.config.settings.name, obstacle)
        target.obstacle = obstacle
