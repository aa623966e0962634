"""The sockets of one of a site's paths.

A path changes its socket without loss in three steps: a new one is on trial until the hub has answered a
handshake by it; then the core sends by it; and the old one is read until what was under way has arrived.
That serves for a fresh port, for another address of the hub, for changing to TCP, and for returning to UDP.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from time import monotonic

from smated.config.model import PathConfig
from smated.core.output import Reading, Route
from smated.core.timer import MAX_ROUND_TRIP_SECONDS
from smated.core.tunnel import Tunnel
from smated.linux.packets import tcp
from smated.linux.packets.pump import Pump
from smated.linux.packets.sockets import PathSocket
from smated.linux.routing.host import Host
from smated.linux.uplinks.resolver import Name
from smated.linux.uplinks.search import Search
from smated.linux.uplinks.target import Target, Way
from smated.linux.uplinks.transport import Choice

log = logging.getLogger(__name__)

# A carrier's NAT or firewall can wedge one flow for good. This outlasts a stall.
REDIAL_SECONDS = 5.0
FALLBACK_SECONDS = 2.0  # down for this long, a path tries TCP and the hub's other addresses
TRIAL_SECONDS = 4.0  # and two round trips
RETIRED_SECONDS = 5.0  # and a round trip
UDP_RETRY_SECONDS = 10.0  # between the trials of UDP by a path on TCP
PROBATION_SECONDS = 10.0  # a connection that fails sooner may have met a link that drops its segments


@dataclass(eq=False)
class Flow:
    socket: PathSocket | tcp.Connection
    target: Target
    way: Way
    until: float = math.inf  # when a trial ends, or a retired socket is closed
    is_narrow: bool = False  # TCP with the smallest segments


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
        self._transports = [target for target in (self._udp, self._tcp) if target]
        self._choice = Choice(config.settings) if self._udp and self._tcp else None
        self._search = Search(path_id, config, self._transports)
        self.targets = [*self._transports, self._search.scout]
        self.up = False
        self.has_twin = False  # so that a rule names each of its ports
        self._current: Flow | None = None
        self._trials: dict[Target, Flow] = {}
        self._retired: list[Flow] = []
        self._changed_at = self._dialled_at = monotonic()
        self._redial = self._is_next_narrow = False

    @property
    def _name(self) -> str:
        return self.config.settings.name

    @property
    def _is_on_tcp(self) -> bool:
        return self._current is not None and self._current.target.is_tcp

    def flows(self) -> Iterator[Flow]:
        yield from filter(None, (self._current, *self._trials.values(), *self._retired))

    def close(self) -> None:
        for flow in self.flows():
            self._pump.remove(flow.socket)

    def set_state(self, up: bool) -> None:
        self.up, self._changed_at = up, monotonic()
        if up:
            self._prove()
            for target in [each for each in self._trials if each is not self._udp]:
                self._pump.remove(self._trials.pop(target).socket)
        elif self._choice:
            self._choice.failed(self._read(), monotonic())

    def try_fresh_port(self) -> None:
        if self._current:
            self._begin_trial(self._current.target)

    def adopt(self, route: Route) -> None:
        """The hub has answered by this route."""
        trial = next((flow for flow in self._trials.values() if flow.socket.route == route), None)
        if trial is None:
            return
        del self._trials[trial.target]
        if trial.target is self._search.scout and self._udp:
            trial.target = self._udp
            self._udp.settle_on(trial.way)
            self._replan()
        trial.target.obstacle = None
        self._log_move(trial)
        if self._choice:
            self._choice.use(trial.target.is_tcp, monotonic())
        self._use(trial)
        self._prove()

    def ask_own_uplink(self) -> None:
        """No path is up, so the hub's name may have been answered falsely."""
        if monotonic() >= self._changed_at + FALLBACK_SECONDS:
            self._search.ask_own_uplink()

    @property
    def is_settled(self) -> bool:
        """Up by UDP, with no other transport or socket, so that `tick` has nothing to do."""
        return self.up and not (self._tcp or self._trials or self._retired)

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
        if self.up:
            self._tick_while_up(now)
        else:
            self._tick_while_down(now)
        self._begin_due_trials()

    def _tick_while_up(self, now: float) -> None:
        if self._choice:
            self._choice.observe(self._read(), self._is_on_tcp, now)
        if self._current and self._is_on_tcp and now >= self._dialled_at + PROBATION_SECONDS:
            self._is_next_narrow = self._current.is_narrow

    def _tick_while_down(self, now: float) -> None:
        self._search.ask_system()
        self._search.report_login_page()
        is_overdue = now >= max(self._changed_at, self._dialled_at) + REDIAL_SECONDS
        if is_overdue and self._udp and self._udp.planned and not self._redial:
            self._redial = True
            self._udp.rotate_source()
            self._replan()

    def plan(self, host: Host) -> None:
        for target in self._transports:
            candidates = target.name.candidates(self._id)
            if self.up and self._current and self._current.target is target:
                candidates = target.remotes  # what works keeps its address, whatever the name says now
            if obstacle := target.plan(host, self.config, candidates):
                self._report(target, obstacle)
        self._search.plan(host, is_wanted=self._udp is not None and not self.up)

    def routed(self) -> None:
        if self._needs_new_socket():
            self._use(self._open_udp())
        for target in self.targets:
            target.routed = target.planned
        self._redial = False
        if not self.up:
            self._search.ask_system()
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
            way = flow.way.exit
            log.info(
                "path %s dials %s from %s on %s", self._name, flow.socket.route, way.source, way.link.name
            )
            flow.target.obstacle = None
        return flow

    def _open(self, target: Target) -> Flow | None:
        if (way := target.planned) is None:
            return None
        ends = way.exit.source, self.config.interface, way.remote, target.port
        is_narrow = self._is_next_narrow
        try:
            socket = tcp.connect(*ends, self._on_end, is_narrow) if target.is_tcp else PathSocket(*ends)
        except OSError as error:
            self._report(target, f"cannot reach {way.remote} from {way.exit.source}: {error.strerror}")
            return None
        self._pump.add(socket)
        if self.has_twin:
            self._replan()
        return Flow(socket, target, way, is_narrow=is_narrow)

    def _use(self, flow: Flow | None) -> None:
        old, self._current, self._dialled_at = self._current, flow, monotonic()
        if flow and flow.target.is_tcp:  # unless it lasts, or is left while it works
            self._is_next_narrow = not flow.is_narrow
        elif old and old.target.is_tcp and self.up:
            self._is_next_narrow = old.is_narrow
        if flow:
            self._tunnel.attach(self._id, flow.socket.route, monotonic())
        elif old:
            self._tunnel.detach(self._id, monotonic())
        if old:
            wait = RETIRED_SECONDS + self._read().round_trip if self.up else MAX_ROUND_TRIP_SECONDS
            old.until = monotonic() + wait
            self._retired.append(old)
        self._pump.wake()

    def _log_move(self, trial: Flow) -> None:
        old, route = self._current, trial.socket.route
        if old and old.target is trial.target:
            is_same = old.way.remote == trial.way.remote
            log.info("path %s moves to %s", self._name, "a fresh port" if is_same else route)
        elif not self._choice:
            log.info("path %s is connected to %s", self._name, route)
        elif trial.target.is_tcp:
            cause = self._choice.complaint or "UDP gets no answer"
            log.warning("path %s falls back to %s: %s", self._name, route, cause)
        else:
            log.info("path %s returns to UDP", self._name)

    def _begin_due_trials(self) -> None:
        now, choice, scout = monotonic(), self._choice, self._search.scout
        has_waited = not self.up and (self._current is None or now >= self._changed_at + FALLBACK_SECONDS)
        is_new_stream = self._is_on_tcp and now < self._dialled_at + REDIAL_SECONDS
        for target, is_wanted in (
            (self._udp, self._is_on_tcp and choice and now >= choice.udp_at),
            (self._tcp, (has_waited and not is_new_stream) or (self.up and choice and choice.complaint)),
            (scout, has_waited and scout.planned and not self._is_on_tcp),
        ):
            if target and is_wanted and now >= target.try_at:
                self._begin_trial(target)

    def _begin_trial(self, target: Target) -> None:
        if target in self._trials or target.planned != target.routed:
            return
        if target.planned is None:
            target.name.refresh()
        elif trial := self._open(target):
            trial.until = monotonic() + TRIAL_SECONDS + 2 * self._read().round_trip
            self._trials[target] = trial
            self._ask(trial)

    def _ask(self, trial: Flow) -> None:
        self._tunnel.try_route(self._id, trial.socket.route, monotonic())
        self._pump.wake()

    def _end_trial(self, trial: Flow, cause: str) -> None:
        target = trial.target
        self._pump.remove(self._trials.pop(target).socket)
        target.try_at = monotonic() + (UDP_RETRY_SECONDS if target is self._udp else FALLBACK_SECONDS)
        if target.is_tcp and not self.up:
            self._report(target, f"{trial.socket.route}: {cause}")
        elif target.is_tcp and self._choice and (complaint := self._choice.complaint):
            log.warning("path %s: %s, and %s: %s", self._name, complaint, trial.socket.route, cause)
            self._choice.unanswered(monotonic())
        if not (self.up and self._current and self._current.target is target):
            target.name.refresh()
            if len(target.remotes) > 1 or len(target.sources) > 1:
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

    def _prove(self) -> None:
        if self._current:
            self._current.target.name.prove(self._id, self._current.way.remote)

    def _read(self) -> Reading:
        return self._tunnel.reading(self._id, monotonic())

    def _report(self, target: Target, obstacle: str) -> None:
        if all(obstacle != each.obstacle for each in self.targets):
            log.warning("path %s is waiting: %s", self._name, obstacle)
        target.obstacle = obstacle
