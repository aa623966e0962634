"""Whether a path works in both directions: BFD (RFC 5880) in demand mode.

Each end asks at its own pace, and data is a question too. A path is *silent* as soon as answers are
overdue, which takes it out of use, and down if that lasts.
"""

import math
from typing import Protocol

from smated.core.paths.traffic.arrivals import Arrivals
from smated.core.paths.traffic.ledger import Ledger
from smated.core.timer import MAX_ROUND_TRIP_SECONDS
from smated.core.wire.control import State

# (our state, the peer's) -> our next state. Section 6.8.6; any other pair changes nothing.
_TRANSITIONS = {
    (State.DOWN, State.DOWN): State.INIT,
    (State.DOWN, State.INIT): State.UP,
    (State.INIT, State.INIT): State.UP,
    (State.INIT, State.UP): State.UP,
    (State.UP, State.DOWN): State.DOWN,
}

_QUIET_SECONDS = 0.05  # while answers keep coming, however late, the path is slow and not silent
_DETECTION_SECONDS = 0.18  # from silent to down
_DETECTION_SHARE = 0.25  # of the round trip, if that is more: so long a queue also varies more
_DORMANT_DETECTION_SECONDS = 3.5  # an idle radio takes a while to wake
_INIT_SECONDS = MAX_ROUND_TRIP_SECONDS  # to go back to down sooner would undo an answer that is under way
_MAX_HOLD_SECONDS = _DETECTION_SECONDS / 2  # so that a path is silent before it is down
_TURN_SECONDS = 0.02  # of silence for each turn between pauses, in which we did read and ask
_STABLE_SECONDS = 1.0  # a path that fails sooner than this after coming up is flapping
_HOLD_DOWN_SECONDS = (0.0, 0.0, 0.5, 1.0, 2.0)  # by flaps in a row


class Observed(Protocol):
    """What liveness reads of its path."""

    ledger: Ledger
    arrivals: Arrivals
    carried_at: float
    is_stream: bool

    def is_dormant(self, now: float) -> bool: ...


class Liveness:
    def __init__(self) -> None:
        self.state = State.DOWN
        self.is_up = False
        self.changed_at = -math.inf
        self.silent = False
        self.held_until = -math.inf  # kept out of use, if others will do, until then
        self.peer_hold = 0.0  # how long the peer has said that it may hold its next report on data
        self.overdue_at = math.inf  # when the oldest question should have had its answer
        self._flaps = 0
        self._resumed_at = self._peer_holds_until = -math.inf

    def hear(self, remote: State, hold: float, now: float) -> None:
        self.peer_hold = min(hold, _MAX_HOLD_SECONDS)
        self._peer_holds_until = now + self.peer_hold
        self._become(_TRANSITIONS.get((self.state, remote), self.state), now)

    def fail(self, now: float) -> None:
        self._become(State.DOWN, now)

    def resume(self, ledger: Ledger, paused: float, now: float) -> None:
        """Our process was paused for up to that long, so nothing was asked or read.

        The clock of silence starts again. Further pauses only slow it, or a host that keeps pausing would
        never see a path fail.
        """
        is_same_silence = self._resumed_at > ledger.first_unanswered_at
        shifted = self._resumed_at + max(paused - _TURN_SECONDS, 0.0)
        self._resumed_at = min(shifted, now) if is_same_silence else now

    def check(self, path: Observed, now: float) -> None:
        self.overdue_at, silent_at, down_at = self._deadlines(path, now)
        self.silent = now >= silent_at or (self.silent and path.ledger.answered_at < self._resumed_at)
        if now >= down_at:
            self.fail(now)

    def next_deadline(self, path: Observed, now: float) -> float:
        """When `check` will next find a change, unless an answer comes first."""
        for deadline in sorted(self._deadlines(path, now)):
            if deadline > now:
                return deadline
        return math.inf

    def _deadlines(self, path: Observed, now: float) -> tuple[float, float, float]:
        """When, with no further answer, the path is overdue, silent and down."""
        if not self.is_up:
            heard_at = max(path.arrivals.heard_at, self._resumed_at)
            return math.inf, math.inf, heard_at + _INIT_SECONDS if self.state is State.INIT else math.inf
        ledger = path.ledger
        first, patience = ledger.first_unanswered_at, ledger.patience
        asked_at = max(ledger.unanswered_since, self._resumed_at, self.changed_at)
        late_at = max(asked_at + patience, ledger.answered_at + _QUIET_SECONDS)
        detection = _DORMANT_DETECTION_SECONDS if path.is_dormant(now) else _DETECTION_SECONDS
        down_at = late_at + max(detection, _DETECTION_SHARE * ledger.round_trip)
        # Only data is held, and only soon after a report. One lost report is not silence, so there must
        # also be time for the next, or for the answer to a poll.
        is_held = path.carried_at >= first and first < self._peer_holds_until
        hold = self.peer_hold if is_held else 0.0
        grace = hold + min(hold, patience)
        if path.is_stream:  # which stalls this long at each loss, and then delivers all
            grace = max(grace, min(ledger.round_trip + _QUIET_SECONDS / 2, _DETECTION_SECONDS))
        return first + patience + hold, late_at + grace, down_at

    def _become(self, state: State, now: float) -> None:
        if state is self.state:
            return
        if self.is_up:
            self._flaps = self._flaps + 1 if now - self.changed_at < _STABLE_SECONDS else 0
        self.is_up = state is State.UP
        if self.is_up:
            self.held_until = now + _HOLD_DOWN_SECONDS[min(self._flaps, len(_HOLD_DOWN_SECONDS) - 1)]
        self.state, self.changed_at, self.silent = state, now, False
