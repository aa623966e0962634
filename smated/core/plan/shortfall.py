"""Notices that paths which still answer no longer carry what they did: throttled, far away or narrow.

The sign is a backlog that drains slower than traffic lately passed with no backlog at all. Parity may then
give way as after a failure. It is tried again, ever less often, until it fits. A load that has grown is
overload, and earns no such relief.
"""

import math

_PROOF_SECONDS = 0.05  # of unbroken backlog
_SHORT = 0.95  # of the rate that fitted
_GROWN = 1.2
_REVIEW_SECONDS = 0.5
_FADE = 0.98  # of the rate that fitted, per review
_DRAIN_SECONDS = 0.5
_FIRST_RELIEF_SECONDS = 1.0
_MAX_RELIEF_SECONDS = 16.0


class Shortfall:
    """Its `unserved` is the bytes that wait, and those ever dropped."""

    def __init__(self) -> None:
        self.paths = 0  # how many count as failed on this account
        self.served = 0  # bytes that have ever been sent
        self.draining_until = -math.inf  # the backlog is no overload till then
        self._fitted = 0.0
        self._offered = 0
        self._pressed = False
        self._reviewed_at = self._pressed_at = self._relief_until = -math.inf
        self._backlog_start = (-math.inf, 0, 0)
        self._relief = _FIRST_RELIEF_SECONDS

    def press(self, hurts: bool, unserved: int, now: float) -> None:
        """There is a backlog. It `hurts` if it will cost packets of a flow that does not slow down."""
        unbroken = now - self._pressed_at < _PROOF_SECONDS
        self._pressed, self._pressed_at = True, now
        since, served, offered = self._backlog_start
        if unbroken and not (hurts and now - since >= _PROOF_SECONDS):
            return
        self._backlog_start = (now, self.served, self.served + unserved)
        fitting = self._fitted * (now - since) if unbroken else 0.0
        if self.served - served < _SHORT * fitting and self.served + unserved - offered < _GROWN * fitting:
            again = now - self._relief_until < _MAX_RELIEF_SECONDS
            self._relief = min(2 * self._relief, _MAX_RELIEF_SECONDS) if again else _FIRST_RELIEF_SECONDS
            self.paths, self._relief_until = self.paths + 1, now + self._relief
            self.draining_until = now + _DRAIN_SECONDS

    def review(self, unserved: int, shedding: bool, now: float) -> None:
        if now - self._reviewed_at < _REVIEW_SECONDS:
            return
        offered = self.served + unserved
        load = (offered - self._offered) / (now - self._reviewed_at)
        if not shedding:
            self._fitted = max(0.0 if self._pressed else load, _FADE * self._fitted)
        elif load > _GROWN * self._fitted:
            self._fitted = 0.0
        if now >= self._relief_until or not self._fitted:
            self.paths = 0
        self._offered, self._reviewed_at, self._pressed = offered, now, False
