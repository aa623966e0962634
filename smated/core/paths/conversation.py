"""The control conversation on each path: polls, reports, liveness and MTU probes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from smated.core.limiter import Events
from smated.core.output import PathChanged, Route
from smated.core.paths.ledger import REPORT_SECONDS
from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.paths.table import PathTable
from smated.core.wire.control import Control, State
from smated.core.wire.description import Description, Exchange
from smated.core.wire.header import MASK, SEAL_BYTES, Kind, StampClock, ahead

# Seconds between polls, unless data or parity has asked already
_URGENT = 0.025  # the path is carrying, or an answer is overdue
_BUSY = 0.1  # the tunnel is
_IDLE = 1.0
_DORMANT = 10.0
_REVIVING = 0.2  # the path is down, but not for long yet

_CARRYING_SECONDS = 0.2
_REVIVING_SECONDS = 10.0
_DORMANT_REVIVING_SECONDS = 2.0
_EARLY_REPORT_SHARDS = 8
_PROBE_ECHOES = 3
_STALL_MEMORY_SECONDS = 20.0
_NOTICES_PER_PATH = 12


@dataclass
class _Talk:
    """What remains to be said on one path, and what was heard last."""

    told: State = State.DOWN  # the state that the peer was last sent
    shown_up: bool = False  # and that the driver was
    owes_receipt: bool = False
    owes_poll: bool = False
    probed: tuple[int, int] | None = None
    echoes: int = 0
    state_stamp: int | None = None
    attached_at: float = -math.inf
    polled_at: float = -math.inf


class Conversation:
    def __init__(
        self,
        table: PathTable,
        sender: Sender,
        clock: StampClock,
        events: Events,
        on_description: Callable[[Description, float], None],
        is_site: bool,
    ) -> None:
        self._table, self._sender, self._clock, self._events = table, sender, clock, events
        self._on_description = on_description
        self._is_site = is_site
        self._talks = {path: _Talk() for path in table.by_id}
        self._checked_at = -math.inf
        self.exchange = Exchange()
        self.ask_for_rekey = False

    def restart(self, now: float) -> None:
        self.exchange.restart()
        self._talks = {
            path: _Talk(shown_up=talk.shown_up, attached_at=now) for path, talk in self._talks.items()
        }

    def attached(self, path: Path, now: float) -> None:
        self._talks[path].attached_at = now

    def prompt(self, route: Route) -> None:
        for path, talk in self._talks.items():
            talk.owes_poll |= path.route == route

    def hear(self, path: Path, control: Control, stamp: int, now: float) -> None:
        talk = self._talks[path]
        if control.probed and control.probed[0] == (path.probe_counter - 1) & MASK:
            path.mtu.arrived(control.probed[1] + path.overhead, now)
        if control.report:
            path.take_report(control.report, now)
        if control.state and (talk.state_stamp is None or stamp == path.arrivals.stamp):
            talk.state_stamp = stamp
            path.liveness.hear(control.state, now)
        if control.down:
            self._hear_of_failures(control.down, stamp, now)
        if control.receipt and self.exchange.take_receipt(*control.receipt):
            talk.owes_poll |= not self.exchange.is_delivered
        if control.chunk:
            talk.owes_receipt = True
            if description := self.exchange.take_chunk(control.chunk):
                self._on_description(description, now)

    def hear_probe(self, path: Path, counter: int, size: int) -> bool:
        """False for a replay."""
        talk = self._talks[path]
        if talk.probed and ahead(counter, talk.probed[0]) <= 0:
            return False
        talk.probed, talk.echoes = (counter, size), _PROBE_ECHOES
        return True

    def _hear_of_failures(self, down: int, stamp: int, now: float) -> None:
        """News by another path counts only if it is later than the path's own."""
        for path in self._table.listed:
            own = self._talks[path].state_stamp
            if down >> path.id & 1 and path.is_up and own is not None and ahead(stamp, own) > 0:
                path.liveness.fail(now)

    def check(self, has_keys: bool, now: float) -> None:
        """Judge every path's liveness, and tell the driver of changes."""
        elapsed, self._checked_at = min(now - self._checked_at, _IDLE), now
        for path, talk in self._talks.items():
            if path.route is None and not talk.shown_up and not path.liveness.is_up:
                continue
            if has_keys and path.route:
                path.liveness.check(path.ledger, path.arrivals.heard_at, path.is_dormant(now), now)
            else:
                path.liveness.fail(now)
            path.retune(now)
            if path.is_up:
                path.stalled_share += (
                    (path.liveness.silent - path.stalled_share) * elapsed / _STALL_MEMORY_SECONDS
                )
            if talk.shown_up != (path.is_up and path.listed):
                self._show(path, talk, now)

    def _show(self, path: Path, talk: _Talk, now: float) -> None:
        talk.shown_up = not talk.shown_up
        if not path.listed:
            return
        path.tally.failures += not talk.shown_up
        self._events.add(PathChanged(path.id, talk.shown_up))
        text = f"path {path.settings.name} is " + (f"up ({path.route})" if talk.shown_up else "down")
        self._events.notice(
            f"path {path.id}", "info" if talk.shown_up else "warning", text, now, _NOTICES_PER_PATH
        )

    def speak(self, busy: bool, short: bool, now: float) -> bool:
        """Send what is due. True while any path is in mid-conversation."""
        talking = False
        for path, talk in self._talks.items():
            if path.route is None:
                continue
            interval = self._poll_interval(path, talk, busy, short, now)
            talking |= interval <= _BUSY or path.arrivals.unreported > 0
            changed = talk.told is not path.liveness.state
            # Data asks as well as a poll does, but carries no description and may be too large to arrive.
            by_data = self.exchange.is_delivered and not path.ledger.is_overdue(now)
            if (
                changed
                or talk.owes_poll
                or now - (path.ledger.asked_at if by_data else talk.polled_at) >= interval
            ):
                self._send(path, talk, Kind.POLL, now)
            elif self._owes_report(path, talk, now):
                self._send(path, talk, Kind.REPORT, now)
            self._probe(path, now)
        return talking

    def _poll_interval(self, path: Path, talk: _Talk, busy: bool, short: bool, now: float) -> float:
        dormant = path.is_dormant(now)
        if not path.is_up:
            if not self._is_site:
                return math.inf  # the site knocks: only it can open a NAT
            age = now - max(path.liveness.changed_at, talk.attached_at)
            if age < (_DORMANT_REVIVING_SECONDS if dormant else _REVIVING_SECONDS):
                return _REVIVING
            return _DORMANT if dormant and not (short and busy) else _IDLE
        if not path.listed and not self._is_site:
            return math.inf
        overdue = path.ledger.is_overdue(now)
        describing = not self.exchange.is_delivered
        if dormant and not (describing and self._has_only_dormant(now)):
            return _IDLE if overdue else _DORMANT
        if overdue or now - path.carried_at < _CARRYING_SECONDS:
            return _URGENT
        return _BUSY if busy or describing or path.mtu.is_probing else _IDLE

    def _has_only_dormant(self, now: float) -> bool:
        return all(path.is_dormant(now) for path in self._table.listed if path.is_answering)

    @staticmethod
    def _owes_report(path: Path, talk: _Talk, now: float) -> bool:
        arrivals = path.arrivals
        if talk.owes_receipt or talk.echoes == _PROBE_ECHOES or arrivals.unreported >= _EARLY_REPORT_SHARDS:
            return True
        if arrivals.has_gaps_to_report and arrivals.unreported:
            return True
        return arrivals.unreported > 0 and now - arrivals.reported_at >= 0.75 * REPORT_SECONDS

    def _send(self, path: Path, talk: _Talk, kind: int, now: float) -> None:
        control = Control(
            state=path.liveness.state,
            down=sum(1 << each.id for each in self._table.listed if each.liveness.state is State.DOWN),
            report=path.arrivals.report(self._clock.stamp(now), now),
            missing=path.arrivals.missing(),
            probed=talk.probed if talk.echoes else None,
            chunk=self.exchange.chunk() if kind == Kind.POLL else None,
            receipt=self.exchange.receipt() if talk.owes_receipt else None,
            rekey=self.ask_for_rekey,
        )
        talk.told, talk.owes_receipt, talk.owes_poll = path.liveness.state, False, False
        if kind == Kind.POLL:
            talk.polled_at = now
        talk.echoes = max(talk.echoes - 1, 0)
        self._sender.send(path, kind, [control.encode()], now)

    def _probe(self, path: Path, now: float) -> None:
        if not (path.listed and path.is_up) or path.is_dormant(now):
            path.mtu.interrupt()
            return
        if path.ledger.latest and path.mtu.is_overtaken(path.ledger.latest.sent_at) and path.mtu.refused():
            path.rate.forgive(now)
            text = f"path {path.settings.name} drops large packets; finding its MTU"
            self._events.notice(f"mtu {path.id}", "info", text, now)
        if size := path.mtu.next_probe(now - path.carried_at < _IDLE, now):
            self._sender.send(path, Kind.PROBE, [bytes(size - path.overhead - SEAL_BYTES)], now)
