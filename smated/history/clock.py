"""The time of day on a router, whose clock may start in 1970, stand still while it is off, or jump."""

import math
from dataclasses import dataclass, field
from datetime import datetime

from smated.history.spans import DAY, HOUR

EARLIEST = 1_735_689_600.0  # 2025: a clock that says less has not been set
_DRIFT_SECONDS = 120.0  # a smaller step is a correction, and no jump
_LONGEST_OFF_SECONDS = 400 * DAY
_FORWARD_PROOF_SECONDS, _BACKWARD_PROOF_SECONDS = HOUR, 7 * DAY


def noon(day: str) -> float:
    """Of a day such as "2026-05-01", in UTC, so that it reads as that day nearly everywhere."""
    return datetime.fromisoformat(f"{day}T12:00Z").timestamp()


@dataclass
class SteadyClock:
    """The time that allowances go by. It runs on by itself, and follows a jump only once that has lasted."""

    time: float = 0.0
    # What the time would be without the last leap forward. Going back as far as this only undoes that leap.
    floor: float = 0.0
    _doubted_for: float = field(default=0.0, init=False)

    def resume(self, system_time: float) -> None:
        """At a start, when a later time is to be expected."""
        if 0 < system_time - self.time < _LONGEST_OFF_SECONDS and system_time >= EARLIEST:
            self._follow(system_time)
        self.advance(0.0, system_time)

    def advance(self, elapsed: float, system_time: float) -> None:
        self.time += elapsed
        self.floor += elapsed
        self._doubted_for = self._doubted_for + elapsed if system_time >= EARLIEST else 0.0
        if self._doubted_for >= self._proof_needed(system_time):
            self._follow(system_time)

    def _proof_needed(self, system_time: float) -> float:
        """For how long the system's clock must disagree before it is believed."""
        if system_time < EARLIEST:
            return math.inf
        if self.time < EARLIEST or self.floor - _DRIFT_SECONDS < system_time < self.time + _DRIFT_SECONDS:
            return 0.0
        return _FORWARD_PROOF_SECONDS if system_time > self.time else _BACKWARD_PROOF_SECONDS

    def _follow(self, system_time: float) -> None:
        if self.time < EARLIEST:
            self.floor = system_time
        elif system_time > self.time + DAY:
            self.floor = self.time
        self.time, self.floor, self._doubted_for = system_time, min(self.floor, system_time), 0.0
