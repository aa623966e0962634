"""Chooses between UDP and TCP for one path, by what each has been seen to carry. It has no I/O or clock.

UDP is preferred. When it carries far less than the link should, the path *visits* TCP, which then has to
carry clearly more. A radio also fades and recovers by itself, so the path *stays* on TCP only if UDP has
never done better, or has failed again right after a return. Rates are in bytes per second.
"""

import math
from collections import deque
from dataclasses import dataclass

from smated.core.output import Reading
from smated.core.settings import PathSettings

ASSUMED_RATE = 25e6 / 8  # what a link should carry, until it has shown more, or less by both transports
STARVED_SHARE = 1 / 3  # of that
STARVED_READINGS, RECENT_READINGS = 4, 6  # so many, of the last so many, which come once a second
MARGIN = 1.5  # by which TCP must carry more
HEAVY_RATE = 400e3 / 8  # more than a call
CUT_SECONDS = 3.0  # a failure this soon after a heavy load may be the carrier's answer to it
CUTS, CUTS_SECONDS = 3, 120.0  # so many of those, within so long, are no chance

BLOCKED_SECONDS = 2.0  # on TCP before the first trial of UDP, if that merely got no answer
VISIT_SECONDS = 10.0  # in which TCP is to show what it carries
STEADY_SECONDS = 60.0  # UDP that fails sooner after a return is still at fault
FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 120.0, 1800.0  # a stay on TCP, or the rest after a vain visit
MEMORY_SECONDS = 3600.0  # on UDP, after which what the last visit showed is forgotten


class _Direction:
    def __init__(self, name: str, configured: float | None) -> None:
        self.name = name
        self.assumed = self.expected = configured / 8 if configured else ASSUMED_RATE
        self.rate = self.best = 0.0  # of late, and since the last change of transport
        self.limits: deque[float] = deque(maxlen=RECENT_READINGS)

    def note(self, rate: float, limit: float) -> None:
        self.rate, self.best, self.expected = rate, max(self.best, rate), max(self.expected, rate)
        self.limits.append(limit)

    def limit_below(self, rate: float) -> float:
        """The limit that keeps holding traffic back, if it is below that rate. Otherwise 0."""
        low = [limit for limit in self.limits if 0 < limit < rate]
        return max(low) if len(low) >= STARVED_READINGS and self.limits[-1] in low else 0.0


@dataclass
class _Complaint:
    """Why UDP is to be left."""

    text: str
    direction: _Direction | None = None  # in which it is slow; None if it is cut
    limit: float = HEAVY_RATE
    is_certain: bool = True  # that it is not the link that has merely faded


class Choice:
    def __init__(self, settings: PathSettings) -> None:
        self.udp_at = -math.inf  # on TCP, UDP is not tried before then
        self._directions = _Direction("up", settings.upload), _Direction("down", settings.download)
        self._on_tcp = self._is_staying = False
        self._complaint: _Complaint | None = None  # on UDP, or the one that led to TCP
        self._wait = FIRST_WAIT_SECONDS
        self._moved_at = self._heavy_at = self._rest_until = -math.inf
        self._last: tuple[float, tuple[int, int]] | None = None  # when read, and the bytes by then
        self._cuts: deque[float] = deque(maxlen=CUTS)

    @property
    def complaint(self) -> str | None:
        """Why a path that works by UDP should try TCP, if it should."""
        return self._complaint.text if self._complaint and not self._on_tcp else None

    def observe(self, reading: Reading, on_tcp: bool, now: float) -> None:
        """Call once a second while the path is up."""
        self.use(on_tcp, now)
        if not (rates := self._rates(reading, now)):
            return
        for direction, rate, limit in zip(self._directions, rates, reading.limits, strict=True):
            direction.note(rate, limit)
        if on_tcp:
            self._judge_tcp(now)
        else:
            self._judge_udp(now)

    def failed(self, reading: Reading, now: float) -> None:
        """The path has gone down."""
        self._rates(reading, now)
        if now - self._heavy_at < CUT_SECONDS:
            self._cuts.append(now)
        if self._on_tcp and self._is_cut(now):  # so the link is at fault
            self._leave_tcp(now)
            self._rest(now)

    def unanswered(self, now: float) -> None:
        """TCP was tried for a complaint, and got no answer."""
        self._complaint = None
        self._rest(now)

    def use(self, tcp: bool, now: float) -> None:
        """The path works by that transport."""
        if tcp == self._on_tcp:
            return
        if tcp:
            self._arrive_on_tcp(now)
        else:
            self._conclude_visit(now)
        self._on_tcp, self._moved_at, self._last = tcp, now, None
        self._cuts.clear()
        for direction in self._directions:
            direction.rate = direction.best = 0.0
            direction.limits.clear()

    def _rates(self, reading: Reading, now: float) -> list[float]:
        """Since the last reading, if there was one."""
        last, self._last = self._last, (now, reading.arrived)
        if last is None:
            return []
        seconds = max(now - last[0], 1.0)
        rates = [(new - old) / seconds for new, old in zip(reading.arrived, last[1], strict=True)]
        if max(rates) > HEAVY_RATE:
            self._heavy_at = now
        return rates

    def _is_cut(self, now: float) -> bool:
        return len(self._cuts) == CUTS and now - self._cuts[0] < CUTS_SECONDS

    def _judge_udp(self, now: float) -> None:
        if now - max(self._moved_at, self._rest_until) > MEMORY_SECONDS:
            self._wait = FIRST_WAIT_SECONDS
            for direction in self._directions:
                direction.expected = max(direction.expected, direction.assumed)
        self._complaint = self._find_complaint(now) if now >= self._rest_until else None

    def _find_complaint(self, now: float) -> _Complaint | None:
        if self._is_cut(now):
            return _Complaint("UDP keeps being cut under load")
        for direction in self._directions:
            if limit := direction.limit_below(STARVED_SHARE * direction.expected):
                has_fallen = limit < STARVED_SHARE * direction.best
                text = f"UDP carries only {8 * limit / 1e6:.2f} Mbit/s {direction.name}"
                return _Complaint(text, direction, limit, not has_fallen or self._has_just_moved(now))
        return None

    def _has_just_moved(self, now: float) -> bool:
        return now - self._moved_at < STEADY_SECONDS

    def _arrive_on_tcp(self, now: float) -> None:
        if not self._complaint and self._has_just_moved(now):
            self._complaint = _Complaint("UDP has failed again")
        self.udp_at = now + (VISIT_SECONDS if self._complaint else BLOCKED_SECONDS)
        if self._complaint and not self._complaint.direction:
            self._stay(now)

    def _judge_tcp(self, now: float) -> None:
        if not (complaint := self._complaint):
            return
        directions = [complaint.direction] if complaint.direction else self._directions
        is_better = any(direction.rate > MARGIN * complaint.limit for direction in directions)
        if not self._is_staying:
            if is_better and complaint.is_certain:
                self._stay(now)
            elif is_better:  # see whether UDP is better too by now
                self._leave_tcp(now)
        elif is_better:  # a return would hurt this load
            latest = self._moved_at + LONGEST_WAIT_SECONDS
            self.udp_at = min(max(self.udp_at, now + FIRST_WAIT_SECONDS), latest)
        elif complaint.direction and complaint.direction.limit_below(complaint.limit):
            self._leave_tcp(now)

    def _stay(self, now: float) -> None:
        self._is_staying, self.udp_at = True, now + self._next_wait()

    def _leave_tcp(self, now: float) -> None:
        self._complaint, self.udp_at = None, now

    def _conclude_visit(self, now: float) -> None:
        """If TCP has done no better, leave it alone for a while. If it was full too, the link is slow."""
        complaint, has_stayed = self._complaint, self._is_staying
        self._complaint, self._is_staying = None, False
        if complaint and complaint.direction and not has_stayed:
            self._rest(now)
            if any(complaint.direction.limits):
                complaint.direction.expected = max(complaint.direction.best, complaint.limit)

    def _rest(self, now: float) -> None:
        self._rest_until = now + self._next_wait()

    def _next_wait(self) -> float:
        wait, self._wait = self._wait, min(2 * self._wait, LONGEST_WAIT_SECONDS)
        return wait
