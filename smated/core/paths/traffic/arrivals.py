"""What has arrived directly on one path: the replay window, and the source of reports."""

from collections import deque

from smated.core.engine import Window
from smated.core.wire.control import Report
from smated.core.wire.header import FIRST_NUMBER, MASK, ahead, seconds_ahead

_WINDOW_SECONDS = 5.0  # how long a skipped shard may still arrive, at least
_MAX_RANGES = 12
_RANGE_REPEATS = 3  # reports get lost too
_MAX_DISORDER_SECONDS = 0.1
_FADE_PER_SECOND = 0.2  # of the peaks of jitter and disorder
_MAX_JITTER_SECONDS = 0.15


class Arrivals:
    def __init__(self) -> None:
        self.window = Window()
        self.newest = self.window.newest  # not wrapped
        self.heard_at = float("-inf")  # when the newest arrived
        self.carried_at = float("-inf")  # when data or parity last did
        self.returned_at = float("-inf")  # when a long silence last ended
        self.stamp = 0  # the sender's clock on the newest
        self.unreported = 0  # shards that want a report
        self.reported_at = float("-inf")
        self._shards = self._size = FIRST_NUMBER
        self._aged = (float("-inf"), self.newest)  # when the window was last pruned, and the newest then
        self.gaps: deque[tuple[int, int, int]] = deque(maxlen=_MAX_RANGES)  # first, count, reports to go
        self._local_stamp = 0
        self._lag: int | None = None
        self.jitter = 0.0  # the most, of late, by which a shard came later than the one before it
        self.disorder = 0.0  # and by which one was overtaken

    def note_gaps(self, gaps: list[tuple[int, int]]) -> None:
        self.gaps.extend((first, count, _RANGE_REPEATS) for first, count in gaps)

    def has_seen(self, counter: int) -> bool:
        step = ahead(counter, self.newest)
        return step <= 0 and not self.window.is_skipped(self.newest + step)

    def count(self, shards: int, size: int, wants_report: bool) -> None:
        self._shards += shards
        self._size += size
        self.unreported += shards * wants_report

    def note_newest(self, stamp: int, local_stamp: int, now: float) -> None:
        if (elapsed := now - self.heard_at) < 1.0:
            fade = 1 - _FADE_PER_SECOND * elapsed
            lateness = elapsed - seconds_ahead(stamp, self.stamp)
            self.jitter *= fade
            if lateness > self.jitter:
                self.jitter = min(lateness, _MAX_JITTER_SECONDS)
            self.disorder *= fade
        if elapsed > _MAX_JITTER_SECONDS:
            self.returned_at = now
        lag = (local_stamp - stamp) & MASK
        if self._lag is None or ahead(lag, self._lag) < 0:
            self._lag = lag
        self.heard_at, self.stamp, self._local_stamp = now, stamp, local_stamp

    def note_later(self, lateness: float, least_lag: int, stamp: int, local_stamp: int, now: float) -> None:
        """As `note_newest` for each of several shards, of which this is the last, in quick succession.

        `lateness` is the most by which one came later than the one before it.
        """
        fade = 1 - _FADE_PER_SECOND * (now - self.heard_at)
        self.jitter = max(self.jitter * fade, min(lateness, _MAX_JITTER_SECONDS))
        self.disorder *= fade
        if self._lag is None or ahead(least_lag, self._lag) < 0:
            self._lag = least_lag
        self.heard_at, self.stamp, self._local_stamp = now, stamp, local_stamp

    def note_overtaken(self, stamp: int) -> None:
        """This path reorders, so its newest shard vouches for less."""
        behind = 1.5 * seconds_ahead(self.stamp, stamp) + 0.002
        self.disorder = min(max(self.disorder, behind), _MAX_DISORDER_SECONDS)

    def report(self, local_stamp: int, now: float) -> Report | None:
        if self.newest < FIRST_NUMBER:
            return None
        self._prune(now)
        lag = (self._local_stamp - self.stamp) & MASK if self._lag is None else self._lag
        held = (local_stamp - self._local_stamp) & MASK
        self.unreported, self.reported_at, self._lag = 0, now, None
        return Report(
            self.newest & MASK, self._shards & MASK, self._size & MASK, self._local_stamp, held, lag
        )

    @property
    def totals(self) -> tuple[int, int, int, int | None]:
        """What the next report starts from: shards, bytes, our stamp on the newest, and the least lag."""
        return self._shards & MASK, self._size & MASK, self._local_stamp, self._lag

    def note_reported(self, unreported: int, least_lag: int | None, at: float) -> None:
        """The fast path has made a report, and this has come since."""
        self._prune(at)
        self.unreported, self.reported_at, self._lag = unreported, at, least_lag

    def _prune(self, now: float) -> None:
        since, floor = self._aged
        if now - since > _WINDOW_SECONDS:
            self.window.forget(floor)
            self._aged = (now, self.newest)

    def missing(self) -> list[tuple[int, int]]:
        """Recent gaps, for the next report. Where shards get overtaken, a gap waits a report first."""
        if not self.gaps:
            return []
        ranges = [
            (first, count, left)
            for first, count, left in self.gaps
            if self.window.is_skipped(first) or self.window.is_skipped(first + count - 1)
        ]
        ripe = _RANGE_REPEATS - (self.disorder > 0.002)
        self.gaps.clear()
        self.gaps.extend((first, count, left - 1) for first, count, left in ranges if left > 1)
        return [(first & MASK, count) for first, count, left in ranges if left <= ripe]
