"""The way in, after a shard is opened: decode rounds, resequence, reassemble."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from smated.core.drops import Drop, Drops
from smated.core.egress.gaps import horizons
from smated.core.engine import Batch, Repairer, Resequencer, runs
from smated.core.paths.path import Path
from smated.core.session.keyring import Keyring
from smated.core.settings import MAX_PATHS
from smated.core.snapshot import RESEQUENCING_BUCKETS
from smated.core.wire.header import MAX_HOLD_SECONDS, Kind

_CATCH_UP_SECONDS = 0.02
_VERDICT_SECONDS = 1.0


class ClassTally(NamedTuple):
    packets: int = 0
    lost: int = 0
    held: Sequence[int] = (0,) * (len(RESEQUENCING_BUCKETS) + 1)
    held_seconds: float = 0.0
    repaired: int = 0


class Egress:
    def __init__(self, paths: Sequence[Path], keyring: Keyring, drops: Drops) -> None:
        self._paths, self._keyring, self._drops = paths, keyring, drops
        self.resequencer = Resequencer(drops)
        self.repairer = Repairer(drops)
        self._repaired: Counter[int] = Counter()
        self._rebuilt_at: dict[Path, float] = {}  # the paths that have rebuilt shards to settle
        self._excused_at = self._covered_at = -math.inf

    def restart(self) -> None:
        self.resequencer.restart()
        self.repairer = Repairer(self._drops)

    def excuse(self, now: float) -> None:
        """We were not running: what has not been read yet is not late."""
        self._excused_at = now
        self.resequencer.deadline = max(self.resequencer.deadline, now + _CATCH_UP_SECONDS)

    def note_arrival(self, path: Path, kind: int, now: float) -> None:
        path.arrivals.carried_at = now
        if kind != Kind.BARE:
            self._covered_at = max(self._covered_at, now)

    def accept(self, kind: int, shards: Batch, bodies: Batch, stamp: int, path: Path, now: float) -> None:
        self.note_arrival(path, kind, now)
        if kind == Kind.PARITY:
            self.repairer.add_parity(bodies)
            return
        if kind == Kind.COVERED:
            self.repairer.add_data(shards, now)
        self.resequencer.accept(bodies, stamp, path.id, now)

    def deliver(self, now: float) -> Batch:
        """Repair waits until now, when all that has arrived together has been read."""
        if rebuilt := self.repairer.repair(now):
            self.note_rebuilt((), rebuilt, now)
        if self.resequencer.deadline <= now:
            self.resequencer.give_up(horizons(self._paths, self._excused_at, self._covered_at, now), now)
        return self.resequencer.take()

    def note_rebuilt(self, paths: Sequence[Path], unopened: Batch | None, now: float) -> None:
        """Shards of these paths have been rebuilt and taken. The `unopened` are taken now, if authentic."""
        self._rebuilt_at |= dict.fromkeys(paths, now)
        for prefix, run in runs(unopened) if unopened else ():
            self._drops[Drop.MALFORMED_PARITY] += len(run) - self._accept_rebuilt(prefix, run, now)

    def _accept_rebuilt(self, prefix: bytes, run: Batch, now: float) -> int:
        """Returns how many were authentic."""
        session, path_id = self._keyring.by_number.get(prefix[1] << 8 | prefix[2]), prefix[3]
        if prefix[0] != Kind.COVERED or session is None or path_id >= MAX_PATHS:
            return 0
        shards, bodies, _ = session.openers[path_id].open(run)
        if shards:
            path = self._paths[path_id]
            stamp = path.arrivals.window.note_rebuilt(shards, bodies, now)
            self._rebuilt_at[path] = now
            self.repairer.add_data(shards, now)
            self.resequencer.accept(bodies, stamp, path_id, now)
        return len(shards)

    def tidy(self, now: float) -> None:
        if now - self._excused_at > _CATCH_UP_SECONDS:
            self.repairer.expire(now - MAX_HOLD_SECONDS)
            self.resequencer.sweep(now)
        # Parity on a quick path often beats data on a slow one. That saves delay, but repairs no loss.
        for path, latest in list(self._rebuilt_at.items()):
            if slots := path.arrivals.window.take_repaired(now - _VERDICT_SECONDS):
                self._repaired.update(slots)
            if latest < now - _VERDICT_SECONDS:
                del self._rebuilt_at[path]

    def tallies(self) -> dict[int, ClassTally]:
        """By the sender's class slot."""
        return {
            slot: ClassTally(*counts, self._repaired[slot])
            for slot, counts in self.resequencer.tallies().items()
        }

    @property
    def memory(self) -> int:
        """An estimate of the bytes that the peer makes us keep."""
        return self.resequencer.memory() + self.repairer.memory()
