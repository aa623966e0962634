"""Whether a path works in both directions: BFD (RFC 5880) in demand mode.

Each end asks at its own pace, and data is a question too. A path is *silent* as soon as answers are
overdue, which takes it out of use, and down if that lasts.
"""

import math

from smated.core.paths.ledger import Ledger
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
_DORMANT_DETECTION_SECONDS = 3.5  # an idle radio takes a while to wake
_INIT_SECONDS = 3.5
_STABLE_SECONDS = 1.0  # a path that fails sooner than this after coming up is flapping
_HOLD_DOWN_SECONDS = (0.0, 0.0, 0.5, 1.0, 2.0)  # by flaps in a row


class Liveness:
    def __init__(self) -> None:
        self.state = State.DOWN
        self.is_up = False
        self.changed_at = -math.inf
        self.silent = False
        self.held_until = -math.inf  # kept out of use, if others will do, until then
        self._flaps = 0
        self._excused_until = -math.inf

    def hear(self, remote: State, now: float) -> None:
        self._become(_TRANSITIONS.get((self.state, remote), self.state), now)

    def fail(self, now: float) -> None:
        self._become(State.DOWN, now)

    def excuse(self, now: float) -> None:
        """We were not running, so nothing was asked: the clock of silence starts again."""
        self._excused_until = now

    def check(self, ledger: Ledger, heard_at: float, dormant: bool, now: float) -> None:
        if not self.is_up:
            if now - max(heard_at, self._excused_until) > _INIT_SECONDS:
                self.fail(now)
            return
        asked_at = max(ledger.unanswered_since, self._excused_until, self.changed_at)
        overdue = now - max(asked_at + ledger.patience, ledger.answered_at + _QUIET_SECONDS)
        self.silent = overdue > 0 or (self.silent and ledger.answered_at < self._excused_until)
        if overdue > (_DORMANT_DETECTION_SECONDS if dormant else _DETECTION_SECONDS):
            self.fail(now)

    def _become(self, state: State, now: float) -> None:
        if state is self.state:
            return
        if self.is_up:
            self._flaps = self._flaps + 1 if now - self.changed_at < _STABLE_SECONDS else 0
        self.is_up = state is State.UP
        if self.is_up:
            self.held_until = now + _HOLD_DOWN_SECONDS[min(self._flaps, len(_HOLD_DOWN_SECONDS) - 1)]
        self.state, self.changed_at, self.silent = state, now, False
