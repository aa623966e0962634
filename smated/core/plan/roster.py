"""Which paths are in use just now, and for what."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from smated.core.paths.path import Path
from smated.core.paths.signals import SHARD_BYTES
from smated.core.wire.header import MASK, MAX_DATAGRAM_BYTES, SEAL_BYTES, STAMPS_PER_SECOND, parity_overhead

EQUAL_DELAY_SECONDS = 0.004  # paths this close count as equally quick
_RELEASE_SECONDS = 3.0  # a standby path stays in use this long after it was last needed
_FAILURE_GRACE_SECONDS = 0.5
_LAG_WRAP_SECONDS = (MASK + 1) / STAMPS_PER_SECOND


def protected_rate(rates: Iterable[float], protect: int) -> float:
    """The most that any scheme can carry through `protect` failures: the sum less the largest."""
    return sum(sorted(rates, reverse=True)[protect:])


@dataclass(frozen=True)
class Roster:
    active: Sequence[Path] = ()  # for data or parity: unmetered first, then the quickest first
    carriers: Sequence[Path] = ()  # those for data, in the same order
    silent: Sequence[Path] = ()  # a last hope for parity
    impaired: frozenset[Path] = frozenset()  # active, but lossy or collapsed
    delays: dict[Path, float] = field(default_factory=dict)  # one way, with no queue of ours
    failed: int = 0  # paths that should be active and sound, less the backups standing in
    short: bool = True  # too few paths for the protection wanted
    total_rate: float = 0.0
    settling_until: float = -math.inf  # a backlog before then is no proof of overload
    max_datagram: int = MAX_DATAGRAM_BYTES

    @cached_property
    def bare_body(self) -> int:
        """The largest body of a data shard that fits every active path."""
        return self.max_datagram - SEAL_BYTES

    @cached_property
    def covered_body(self) -> int:
        """And whose parity does."""
        return self.bare_body - parity_overhead(max(len(self.active) - 1, 1))

    def width(self, protect: int) -> int:
        """The most data shards in a round."""
        return max(min(len(self.active) - protect, len(self.carriers)), 1)

    def possible(self, protect: int) -> int:
        """How many parity shards can have a path of their own."""
        return max(min(protect, len(self.active) + len(self.silent) - 1), 0)


class Recruiter:
    """Calls up backup and metered paths when they are needed, and lets them go."""

    def __init__(self) -> None:
        self._needed_until: dict[Path, float] = {}
        self._overflow_until = self._grace_until = -math.inf
        self._answering: set[Path] = set()

    def overflow(self, now: float) -> None:
        """The paths in use cannot carry the load."""
        self._overflow_until = now + _RELEASE_SECONDS

    def roster(self, paths: Sequence[Path], protect: int, now: float) -> Roster:
        up = [path for path in paths if path.is_up]
        answering = [path for path in up if not path.liveness.silent]
        if not self._answering.issubset(answering):
            self._grace_until = now + _FAILURE_GRACE_SECONDS
        self._answering = set(answering)
        delays = _delays(up)
        ready = sorted(answering, key=lambda path: (path.settings.metered, delays[path]))
        active = (
            self._choose(ready, protect, now) or [path for path in up if self._was_in_use(path, now)] or up
        )
        impaired = frozenset(path for path in active if path.rate.is_impaired)
        expected = sum(path.settings.role != "backup" and self._was_in_use(path, now) for path in paths)
        return Roster(
            active=active,
            carriers=[path for path in active if path.settings.role != "protection"] or active,
            silent=[
                path
                for path in up
                if path.liveness.silent and path not in active and self._was_in_use(path, now)
            ],
            impaired=impaired,
            delays=delays,
            failed=max(expected - len(active) + len(impaired), 0),
            short=len(answering) <= protect,
            total_rate=sum(path.rate.estimate for path in active),
            settling_until=max([self._grace_until, *(path.rate.settling_until for path in active)]),
            max_datagram=min((path.max_datagram for path in active), default=MAX_DATAGRAM_BYTES),
        )

    def _choose(self, ready: list[Path], protect: int, now: float) -> list[Path]:
        chosen = [path for path in ready if not _waits(path, now)]
        reserves = [path for path in ready if _waits(path, now)]
        for path in sorted(
            reserves, key=lambda path: (path.settings.role == "backup", not self._is_kept(path, now))
        ):
            sound = [each for each in chosen if not each.rate.is_impaired]
            if len(sound) <= protect or all(each.settings.role == "protection" for each in sound):
                self._needed_until[path] = now + _RELEASE_SECONDS
            if self._is_kept(path, now) or (path.settings.role == "working" and now < self._overflow_until):
                chosen.append(path)
        return [path for path in ready if path in chosen]

    def _is_kept(self, path: Path, now: float) -> bool:
        return now < self._needed_until.get(path, -math.inf)

    def _was_in_use(self, path: Path, now: float) -> bool:
        return not _is_reserve(path) or self._is_kept(path, now)


def _is_reserve(path: Path) -> bool:
    return path.settings.role == "backup" or (path.settings.metered and path.settings.role == "working")


def _waits(path: Path, now: float) -> bool:
    return _is_reserve(path) or now < path.liveness.held_until


def _delays(paths: Sequence[Path]) -> dict[Path, float]:
    """The clocks' offset is the same on every path, so differences of lag are differences of delay."""
    measured = [path for path in paths if path.rate.signals.floor < math.inf]
    delays = {path: path.ledger.round_trip / 2 for path in paths}
    if measured:
        quickest = min(measured, key=lambda path: path.rate.signals.base_round_trip).rate.signals
        for path in measured:
            signals, half = path.rate.signals, _LAG_WRAP_SECONDS / 2
            later = (signals.floor - quickest.floor + half) % _LAG_WRAP_SECONDS - half
            delay = min(max(quickest.base_round_trip / 2 + later, 0.0), signals.base_round_trip)
            delays[path] = delay + signals.noise + SHARD_BYTES / path.rate.estimate
    return delays
