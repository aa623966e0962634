"""The control shards of all paths: hears them, sends those that are due, and keeps their timers.

Each path has a `Channel`. What concerns several paths is here: the description, news of failures, and
requests for a rekey.
"""

from collections.abc import Callable

from smated.core.engine.fast_path import Expecting, Telling
from smated.core.limiter import Events
from smated.core.output import Reading, Route
from smated.core.paths.control.changes import PathChanges
from smated.core.paths.control.channel import MERGE_SHARE, Channel
from smated.core.paths.control.polling import Needs
from smated.core.paths.path import Path
from smated.core.paths.table import PathTable
from smated.core.paths.traffic.sender import Sender
from smated.core.timer import AT_ONCE, EARLIEST_SHARE, NEVER, Timer
from smated.core.wire.control import Control, State
from smated.core.wire.description import Ability, Description, Exchange
from smated.core.wire.header import Kind, StampClock, ahead

_GAP_SECONDS = 0.04  # most gaps close sooner by themselves


class Conversation:
    """Once `timer` is due, call `check`, then send data, then call `send_due`."""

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
        self.channels: dict[Path, Channel] = {}  # of the paths that have ever had a route
        self._changes = PathChanges(events)
        self._exchange = Exchange()
        self._may_hold_reports = self._tells_limits = False
        self._gap_poll_at = NEVER
        self.needs = Needs(is_site)
        self.timer = Timer()
        self.ask_for_rekey = False

    def restart(self, now: float) -> None:
        """The peer has lost its state. Call after the paths have been restarted."""
        self._exchange.restart()
        self._may_hold_reports = self._tells_limits = False
        paths, self.channels = self.channels, {}
        for path in paths:
            self.attached(path, now)

    def attached(self, path: Path, now: float) -> None:
        self._channel(path).poller.attached_at = now
        self.wake()

    def publish(self, description: Description) -> None:
        self._exchange.publish(description)
        self.wake()

    @property
    def is_described(self) -> bool:
        """Whether the peer has our latest description."""
        return self._exchange.is_delivered

    def reading(self, path: Path, now: float) -> Reading:
        return self._channel(path).reading(now)

    def wake(self) -> None:
        """Have the next turn look at every path."""
        self.timer.at(AT_ONCE)
        for channel in self.channels.values():
            channel.wake()

    def poll_now(self, route: Route) -> None:
        for path, channel in self.channels.items():
            channel.owes_poll |= path.route == route
        self.wake()

    def note_packets(self, count: int, now: float) -> None:
        """The tunnel has sent or delivered that many packets, or with 0, may have sent older ones."""
        for path, channel in self.channels.items():
            if path.route:
                channel.note_packets(count, now)

    def note_arrival(self, path: Path, kind: int, now: float) -> None:
        """Call once for each run of shards that the path's `arrivals` has counted."""
        self._channel(path).note_arrival(kind, now)

    def note_gaps(self, waiting: bool, now: float) -> None:
        """While packets wait behind a gap, ask the quiet paths: an answer shows that they hold no parity."""
        if not waiting:
            self._gap_poll_at = NEVER
        elif now < self._gap_poll_at:
            self._gap_poll_at = min(self._gap_poll_at, now + _GAP_SECONDS)
        else:
            self._gap_poll_at = now + _GAP_SECONDS
            for path, channel in self.channels.items():
                is_quiet = now - max(path.arrivals.heard_at, path.ledger.asked_at) >= _GAP_SECONDS
                if is_quiet and path.is_up and not path.settings.metered:
                    channel.owes_poll = True
                    channel.wake()

    def hear_probe(self, path: Path, counter: int, size: int) -> bool:
        """False for a replay."""
        channel = self._channel(path)
        if not channel.prober.hear_probe(counter, size):
            return False
        channel.owes_report = True
        channel.wake()
        return True

    def hear(self, path: Path, control: Control, stamp: int, now: float) -> None:
        channel = self._channel(path)
        channel.hear(control, stamp, now)
        if control.down:
            self._hear_of_failures(control.down, stamp, now)
        if control.receipt and self._exchange.take_receipt(*control.receipt):
            channel.owes_poll |= not self._exchange.is_delivered
        if control.chunk:
            channel.owes_receipt = True
            if description := self._exchange.take_chunk(control.chunk, now):
                self._may_hold_reports = Ability.HELD_REPORTS in description.abilities
                self._tells_limits = Ability.LIMITS in description.abilities and not self.needs.is_site
                self._on_description(description, now)

    def check(self, has_keys: bool, now: float) -> bool:
        """Judge the paths whose timers are due. True if the liveness or MTU of any has changed."""
        changed = False
        for path, channel in self.channels.items():
            if now < channel.timer.earliest:
                continue
            was_up = path.is_up
            path.average_silence(now)
            if has_keys and path.route:
                path.liveness.check(path, now)
            else:
                path.liveness.fail(now)
            if was_up and not path.is_up:
                self._spread_news(now)
            channel.prober.check(now)
            path.retune(now)
            changed |= self._changes.notice(path, now)
        return changed

    def send_due(self, has_keys: bool, now: float) -> None:
        """Send the control shards and probes that are due, and set the timers anew."""
        needs = self.needs
        needs.is_describing = not self._exchange.is_delivered
        needs.has_only_dormant = needs.is_describing and all(
            path.is_dormant(now) for path in self._table.listed if path.is_answering
        )
        self.timer.clear()
        self._gather_reports(now)
        for path, channel in self.channels.items():
            if now >= channel.timer.earliest:
                channel.timer.clear()
                if has_keys and path.route:
                    if kind := channel.due(now):
                        self._send(channel, kind, now)
                    channel.prober.send_next(now)
                    channel.set_timer(now)
            else:
                self.timer.between(channel.timer.earliest, channel.timer.latest)

    def routines(self, now: float) -> dict[Path, tuple[Telling, Expecting]]:
        """Of the paths whose reports the fast path may take over."""
        if self.ask_for_rekey or not self._exchange.is_delivered:
            return {}
        down, channels = self._down(), self.channels.items()
        routines = {path: channel.routine(down, self._may_hold_reports, now) for path, channel in channels}
        return {path: routine for path, routine in routines.items() if routine}

    def _down(self) -> int:
        """A bit for each path that is down."""
        return sum([1 << path.id for path in self._table.listed if path.liveness.state is State.DOWN])

    def _gather_reports(self, now: float) -> None:
        """Waking costs more than a report does, so the paths' reports fall into step and leave together."""
        ripe = [channel for channel in self.channels.values() if channel.is_report_due(MERGE_SHARE, now)]
        if len(ripe) > 1 and any(channel.is_report_due(EARLIEST_SHARE, now) for channel in ripe):
            for channel in ripe:
                channel.owes_report = True
                channel.timer.earliest = now

    def _channel(self, path: Path) -> Channel:
        if path not in self.channels:
            self.channels[path] = Channel(path, self.needs, self._sender, self._events, self.timer)
        return self.channels[path]

    def _spread_news(self, now: float) -> None:
        """A path that has failed may not carry the news itself, so the others do."""
        for path, channel in self.channels.items():
            if path.is_answering and not path.is_dormant(now):
                channel.owes_report = True
                channel.wake()

    def _hear_of_failures(self, down: int, stamp: int, now: float) -> None:
        """News by another path counts only if it is later than the path's own."""
        for path, channel in self.channels.items():
            own = channel.state_stamp
            if down >> path.id & 1 and path.is_up and own is not None and ahead(stamp, own) > 0:
                path.liveness.fail(now)
                channel.wake()

    def _send(self, channel: Channel, kind: int, now: float) -> None:
        receipt = self._exchange.receipt() if channel.owes_receipt else None
        control = channel.compose(kind, self._clock.stamp(now), self._may_hold_reports, now)
        control.receipt, control.rekey = receipt, self.ask_for_rekey
        if self._tells_limits:
            control.limit = channel.limit(now)
        control.down = self._down()
        if kind == Kind.POLL:
            control.chunk = self._exchange.chunk()
        self._sender.send(channel.path, kind, [control.encode()], now)
