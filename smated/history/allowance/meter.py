"""One path's use, day by day. So a changed renewal day, or a clock that comes back, finds nothing lost."""

from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from enum import IntEnum

from smated.config.model import Allowance
from smated.history.allowance.interfaces import Reading
from smated.history.clock import EARLIEST
from smated.history.spans import HOUR

WARNING_SHARE = 0.8
_KEPT_DAYS = 70
_FIRST_DAY = date.fromtimestamp(EARLIEST)
_PACE_DAYS = 7
_SHORTEST_PACE_SECONDS = HOUR  # so that one burst after the first start is not taken for a month's habit


class Level(IntEnum):
    AMPLE = 0
    LOW = 1
    SPENT = 2


@dataclass
class Meter:
    """Times are in seconds since 1970, and days are local."""

    since: float  # when it began to count
    days: dict[date, int] = field(default_factory=dict)
    reading: Reading | None = None  # the last of its interface
    level: Level = Level.AMPLE  # this and the next: as the operator was last told
    month: date | None = None  # its first day

    def count(self, own_bytes: int, reading: Reading | None, time: float) -> int:
        """Book and return what the path has carried since the last call, or its interface if that is more.

        The path's own count can be the larger: a replugged modem's last bytes are never read, and some
        drivers count one header for a batch of datagrams.
        """
        today, last = date.fromtimestamp(time), self.reading
        on_interface = 0
        if last and reading and last.interface == reading.interface:
            is_same_count = last.life == reading.life and reading.bytes >= last.bytes
            on_interface = reading.bytes - (last.bytes if is_same_count else 0)
        self.reading = reading or last
        # Days on which the clock was wrong become today.
        misdated = [day for day in self.days if not _FIRST_DAY <= day <= today]
        moved = sum(map(self.days.pop, misdated))
        counted = max(own_bytes, on_interface)
        self.days[today] = self.days.get(today, 0) + moved + counted
        for day in sorted(self.days)[:-_KEPT_DAYS]:
            del self.days[day]
        if not EARLIEST <= self.since <= time:
            self.since = time
        return counted

    def absorb(self, later: "Meter") -> None:
        """Add what was counted before this one could be read from the disk."""
        for day, count in later.days.items():
            self.days[day] = self.days.get(day, 0) + count
        self.reading = later.reading or self.reading

    def has_renewed(self, month: date) -> bool:
        """A clock that is set for the first time has begun no new month."""
        return self.month is not None and _FIRST_DAY <= self.month < month

    def used(self, allowance: Allowance, time: float) -> int:
        return self._bytes_from(month_of(allowance, time)[0])

    def level_now(self, allowance: Allowance, time: float) -> Level:
        used = self.used(allowance, time)
        return Level((used >= WARNING_SHARE * allowance.bytes) + (used >= allowance.bytes))

    def runs_out(self, allowance: Allowance, time: float) -> date | None:
        """At the last week's pace. None if it lasts until it renews, or is spent already."""
        first = date.fromtimestamp(time) - timedelta(_PACE_DAYS)
        seconds = max(time - max(self.since, midnight(first)), _SHORTEST_PACE_SECONDS)
        pace, left = self._bytes_from(first) / seconds, allowance.bytes - self.used(allowance, time)
        if 0 < left < pace * (midnight(month_of(allowance, time)[1]) - time):
            return date.fromtimestamp(time + left / pace)
        return None

    def _bytes_from(self, first: date) -> int:
        return sum(count for day, count in self.days.items() if day >= first)


def month_of(allowance: Allowance, time: float) -> tuple[date, date]:
    """The days on which it last renewed, and on which it will next."""
    today = date.fromtimestamp(time)
    month = 12 * today.year + today.month - 1
    if today < _renewal(month, allowance.day):
        month -= 1
    return _renewal(month, allowance.day), _renewal(month + 1, allowance.day)


def _renewal(month: int, day: int) -> date:
    """`month` counts from the year 0. One that is too short renews on its last day."""
    first, following = (date(each // 12, each % 12 + 1, 1) for each in (month, month + 1))
    return min(first + timedelta(day - 1), following - timedelta(1))


def midnight(day: date) -> float:
    return datetime(day.year, day.month, day.day).timestamp()
