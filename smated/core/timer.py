"""A deadline with some slack, so that work can share a wake-up with packets or with other work."""

import math

AT_ONCE = -math.inf
NEVER = math.inf
EARLIEST_SHARE = 0.75  # of its interval, after which periodic work may be done
# An answer that takes longer is as good as none. It leaves a margin above a round trip of 10 s.
MAX_ROUND_TRIP_SECONDS = 12.0


class Timer:
    """Its work is done in any turn from `earliest` on. Only `latest` is worth waking for."""

    __slots__ = ("_whole", "earliest", "latest")

    def __init__(self, whole: "Timer | None" = None) -> None:
        """Whatever brings this timer forward does the same to `whole`."""
        self.earliest = self.latest = NEVER
        self._whole = whole

    def clear(self) -> None:
        self.earliest = self.latest = NEVER

    def at(self, when: float) -> None:
        """Run at that time, unless it is set to run sooner."""
        self.between(when, when)

    def within(self, interval: float, since: float) -> None:
        """Run towards the end of that interval, unless it is set to run sooner."""
        self.between(since + EARLIEST_SHARE * interval, since + interval)

    def between(self, earliest: float, latest: float) -> None:
        if earliest < self.earliest:
            self.earliest = earliest
        if latest < self.latest:
            self.latest = latest
        if self._whole:
            self._whole.between(earliest, latest)
