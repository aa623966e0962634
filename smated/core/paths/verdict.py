"""The one judgement of a path's sending direction: a verdict, and its reason in plain words."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

LATE_SECONDS = 0.4  # behind the quickest path; a call cannot use what comes later
NARROW_SHARE = 1 / 20  # of the sum: protection that leaves less is not worth having
_COLLAPSED = (0.3, 0.5)  # of the usual rate: where the condition begins, and where it ends
_SLOWED = (0.88, 0.95)
_LOSSY = (0.1, 0.04)
_MARGIN = 0.75  # the same for delay and narrowness
_CLEAN_BYTES = 40_000  # must arrive to end a spell of loss, since small polls may pass where data does not
_USUAL_SECONDS = (1.0, 10.0)  # the usual rate follows a rise, and a fall, over so much busy time
_MAX_STEP_SECONDS = 0.2
_STALL_SECONDS = 0.1  # a packet that is held this long is of little use to a call
_CALM_SECONDS = 30.0  # without a stall, before a path is trusted with a call again


class Verdict(StrEnum):
    DOWN = "down"
    SILENT = "silent"
    COLLAPSED = "collapsed"
    NARROW = "narrow"
    LOSSY = "lossy"
    LATE = "late"
    FLAPPING = "flapping"
    SLOWED = "slowed"
    SOUND = "sound"


FIT = frozenset({Verdict.SOUND, Verdict.SLOWED})  # these count for protection; the rest have failed


class Evidence(NamedTuple):
    """Rates are in bytes per second, and times in seconds."""

    up: bool = True
    silent: bool = False
    flapping: bool = False
    rate: float = 0.0  # the best guess at its capacity
    proven: float = 0.0  # and what it has been seen to carry
    widest_other: float = 0.0
    bound_share: float = 1.0  # the least of: the protected bound over the sum, and its rate over the bound
    loss: float = 0.0  # that slowing down does not cure, with the share of time spent silent
    lateness: float = 0.0  # its delay beyond the quickest path's
    mtu_share: float = 1.0  # its MTU over the largest that it has had
    spike: float = 0.0  # the longest that it has held a packet of late
    usual: float = 0.0  # the rate that it has kept up; the judge fills in this and the next
    clean_bytes: float = 0.0  # that have arrived since its loss was last high


class _Rule(NamedTuple):
    begins: Callable[[Evidence], bool]
    lasts: Callable[[Evidence], bool]
    reason: Callable[[Evidence], str]


def _while(condition: Callable[[Evidence], bool], reason: str) -> _Rule:
    return _Rule(condition, condition, lambda _: reason)


def _is_collapsed(e: Evidence, share: float) -> bool:
    """A path that is still as wide as the others holds nothing back, however far it has fallen."""
    return e.rate < share * e.usual and e.rate < _COLLAPSED[1] * e.widest_other


def _is_slowed(e: Evidence, share: float) -> bool:
    return e.rate < share * e.usual or e.mtu_share < _SLOWED[0]


# Each condition begins and ends on its own. The verdict is the first that holds.
_TABLE = {
    Verdict.DOWN: _while(lambda e: not e.up, "down"),
    Verdict.SILENT: _while(lambda e: e.silent, "its answers are overdue"),
    Verdict.COLLAPSED: _Rule(
        begins=lambda e: _is_collapsed(e, _COLLAPSED[0]),
        lasts=lambda e: _is_collapsed(e, _COLLAPSED[1]),
        reason=lambda e: f"collapsed to {_in_words(e.rate)}",
    ),
    Verdict.NARROW: _Rule(
        begins=lambda e: e.bound_share < NARROW_SHARE,
        lasts=lambda e: e.bound_share * _MARGIN < NARROW_SHARE,
        reason=lambda e: f"carries only {_in_words(e.rate)}, too little beside the others",
    ),
    Verdict.LOSSY: _Rule(
        begins=lambda e: e.loss > _LOSSY[0],
        lasts=lambda e: e.loss > _LOSSY[1] or e.clean_bytes < _CLEAN_BYTES,
        reason=lambda e: (
            f"loses or stalls {e.loss:.0%} of its packets" if e.loss > _LOSSY[1] else "lost packets of late"
        ),
    ),
    Verdict.LATE: _Rule(
        begins=lambda e: e.lateness > LATE_SECONDS,
        lasts=lambda e: e.lateness > _MARGIN * LATE_SECONDS,
        reason=lambda e: f"{e.lateness:.1f} s behind the quickest path",
    ),
    Verdict.FLAPPING: _while(lambda e: e.flapping, "keeps going down"),
    Verdict.SLOWED: _Rule(
        begins=lambda e: _is_slowed(e, _SLOWED[0]),
        lasts=lambda e: _is_slowed(e, _SLOWED[1]),
        reason=lambda e: (
            "its MTU has shrunk" if e.mtu_share < _SLOWED[0] else f"slowed to {_in_words(e.rate)}"
        ),
    ),
    Verdict.SOUND: _while(lambda _: True, ""),
}


class Judge:
    """Remembers which of one path's conditions hold, and what it used to carry."""

    def __init__(self) -> None:
        self.verdict = Verdict.DOWN
        self.conditions: list[Verdict] = []
        self._evidence = Evidence(up=False)
        self._usual = 0.0
        self._lossy_at_bytes = 0
        self._calm_seconds = _CALM_SECONDS

    @property
    def has_stalled(self) -> bool:
        return self._calm_seconds < _CALM_SECONDS

    @property
    def reason(self) -> str:
        """Empty for a sound path."""
        reason = _TABLE[self.verdict].reason(self._evidence)
        return reason if self.verdict in FIT else f"{reason}; not counted for protection"

    def limit_usual(self, ceiling: float) -> None:
        """A rate that the operator has lowered is no collapse."""
        self._usual = min(self._usual, ceiling)

    def weigh(self, evidence: Evidence, arrived_bytes: int, shedding: bool, elapsed: float) -> None:
        """`shedding` says that parity is giving way, in which case no lower rate becomes the usual one."""
        if evidence.loss > _LOSSY[1] or arrived_bytes < self._lossy_at_bytes:
            self._lossy_at_bytes = arrived_bytes
        stalls = evidence.silent or (evidence.up and evidence.spike > _STALL_SECONDS)
        self._calm_seconds = 0.0 if stalls else self._calm_seconds + elapsed
        rising = evidence.proven > self._usual
        if rising or not (shedding or Verdict.COLLAPSED in self.conditions):
            weight = min(elapsed, _MAX_STEP_SECONDS) / _USUAL_SECONDS[not rising]
            self._usual += (evidence.proven - self._usual) * weight
        evidence = evidence._replace(usual=self._usual, clean_bytes=arrived_bytes - self._lossy_at_bytes)
        held = self.conditions
        self.conditions = [
            verdict
            for verdict, rule in _TABLE.items()
            if (rule.lasts if verdict in held else rule.begins)(evidence)
        ]
        self.verdict, self._evidence = self.conditions[0], evidence


def _in_words(rate: float) -> str:
    bits = 8 * rate
    return f"{bits / 1e6:.1f} Mbit/s" if bits >= 1e6 else f"{round(bits / 1e3, -1):.0f} kbit/s"
