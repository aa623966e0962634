"""When to report what has arrived on one path: the counterpart of TCP's delayed acknowledgement.

Rate control and resending live on reports, so a real load and data without parity get them promptly.
Light protected traffic, such as a call, needs neither. There a report may say that the next will be
held back, and the peer allows for that before it takes the path for silent.
"""

import math

from smated.core.engine.fast_path import Telling
from smated.core.paths.path import Path
from smated.core.paths.traffic.ledger import REPORT_SECONDS
from smated.core.wire.control import routine_body
from smated.core.wire.header import MAX_DATAGRAM_BYTES, Kind

# Twice this is within the time that liveness allows, so a path is down no later for held reports.
HOLD_SECONDS = 0.085
_LIGHT_BYTES = 2 * MAX_DATAGRAM_BYTES  # the most that is held, as in RFC 9293, section 3.8.6.3
_QUICK_SECONDS = 0.012  # between reports that tell of a gap, or of many bytes
_MANY_BYTES = 7 * MAX_DATAGRAM_BYTES
_LOAD_MEMORY_SECONDS = 0.5  # longer than the pauses between a video's frames
_LOSS_MEMORY_SECONDS = 10.0  # where reports get lost, few of them would look like silence
_ASKING = (Kind.BARE, Kind.POLL)


class Reporter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.is_holding = False  # as the last report announced
        self._is_asked = False  # something has come since then that must not wait
        self._prompt_until = -math.inf
        self._bytes_received = path.tally.bytes_received  # at the last report
        self._shards_lost = path.tally.shards_lost

    def note_arrival(self, kind: int, now: float) -> None:
        if kind in _ASKING:
            self._is_asked = True
            if kind == Kind.BARE:
                self._stay_prompt(now + _LOAD_MEMORY_SECONDS)

    def interval(self) -> float:
        """How long after the last report the next is due."""
        arrivals = self._path.arrivals
        if not arrivals.unreported:
            return math.inf
        if arrivals.gaps:
            return _QUICK_SECONDS
        size = self._path.tally.bytes_received - self._bytes_received
        if self.is_holding and not self._is_asked and size < _LIGHT_BYTES:
            return HOLD_SECONDS
        return _QUICK_SECONDS if size >= _MANY_BYTES else REPORT_SECONDS

    def deadlines(self) -> tuple[float, float, float, float, float]:
        """`interval` in advance, for data that has yet to arrive.

        When the next report is then due; and twice, after how many bytes it is due when instead.
        """
        arrivals, size = self._path.arrivals, self._path.tally.bytes_received - self._bytes_received
        since = arrivals.reported_at
        light = _LIGHT_BYTES - size if self.is_holding and not (self._is_asked or arrivals.gaps) else 0
        many = 0 if arrivals.gaps else _MANY_BYTES - size
        return since + HOLD_SECONDS, light, since + REPORT_SECONDS, many, since + _QUICK_SECONDS

    def next_hold(self, may_hold: bool, now: float) -> float:
        """Call before a report is made. Returns the hold that it is to announce, or 0 for none."""
        self.weigh(self._path.arrivals.unreported > 1, self._path.tally.bytes_received, now)
        self.is_holding, self._is_asked = may_hold and now >= self._prompt_until, False
        return HOLD_SECONDS if self.is_holding else 0.0

    def weigh(self, is_several: bool, bytes_received: int, now: float) -> None:
        """What a report is about to cover, and whether that is more than one shard."""
        tally, elapsed = self._path.tally, max(now - self._path.arrivals.reported_at, REPORT_SECONDS)
        if is_several and (bytes_received - self._bytes_received) / elapsed > _LIGHT_BYTES / HOLD_SECONDS:
            self._stay_prompt(now + _LOAD_MEMORY_SECONDS)
        if tally.shards_lost > self._shards_lost:
            self._stay_prompt(now + _LOSS_MEMORY_SECONDS)
        self._bytes_received, self._shards_lost = bytes_received, tally.shards_lost

    def telling(self, down: int, may_hold: bool, now: float) -> Telling | None:
        """For the fast path, if the next reports are to announce what the last did."""
        arrivals, interval = self._path.arrivals, self.interval()
        would_hold = may_hold and now >= self._prompt_until and not self._is_asked
        if arrivals.gaps or self.is_holding != would_hold or (self.is_holding and interval < HOLD_SECONDS):
            return None
        body, since = routine_body(down, HOLD_SECONDS * self.is_holding), arrivals.reported_at
        return body, since + interval, since, _LIGHT_BYTES * self.is_holding, _MANY_BYTES, arrivals.totals

    def _stay_prompt(self, until: float) -> None:
        self._prompt_until = max(self._prompt_until, until)
