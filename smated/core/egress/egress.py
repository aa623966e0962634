"""The way in, after a shard is opened: decode rounds, resequence, reassemble."""

import math
from collections import deque
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag

from smated.core.drops import Drop, Drops
from smated.core.egress.gaps import horizons
from smated.core.egress.repair import Repairer
from smated.core.egress.resequence import ClassTally, Resequencer
from smated.core.paths.path import Path
from smated.core.session.keyring import Keyring
from smated.core.settings import MAX_PATHS
from smated.core.wire.header import HEADER, HEADER_BYTES, MAX_HOLD_SECONDS, PIECE, PIECE_BYTES, Kind

_CATCH_UP_SECONDS = 0.02
_VERDICT_SECONDS = 1.0
_MAX_UNCONFIRMED = 16384


class Egress:
    def __init__(self, paths: Sequence[Path], keyring: Keyring, drops: Drops) -> None:
        self._paths, self._keyring, self._drops = paths, keyring, drops
        self.resequencer = Resequencer(drops)
        self._repairer = Repairer(drops)
        self._rebuilt: deque[tuple[float, Path, int, ClassTally]] = deque()
        self._excused_at = -math.inf

    def restart(self) -> None:
        self.resequencer.restart()
        self._repairer = Repairer(self._drops)
        self._rebuilt.clear()

    def excuse(self, now: float) -> None:
        """We were not running: what has not been read yet is not late."""
        self._excused_at = now
        self.resequencer.deadline = max(self.resequencer.deadline, now + _CATCH_UP_SECONDS)

    def accept(
        self, kind: int, shards: list[bytes], bodies: list[bytes], stamp: int, path: Path, now: float
    ) -> None:
        path.arrivals.carried_at = now
        if kind == Kind.PARITY:
            self._repairer.parity += bodies
            return
        if kind == Kind.COVERED:
            self._repairer.add_data(shards, now)
        self.resequencer.accept(bodies, stamp, path, now)

    def deliver(self, now: float) -> list[bytes]:
        """Repair waits until now, when all that has arrived together has been read."""
        if self._repairer.parity or self._repairer.changed:
            rebuilt = [shard for shard in self._repairer.repair(now) if self._open_rebuilt(shard, now)]
            if rebuilt:
                self._repairer.add_data(rebuilt, now)
        if self.resequencer.deadline <= now:
            self.resequencer.give_up(horizons(self._paths, self._excused_at, now), now)
        return self.resequencer.take()

    def _open_rebuilt(self, shard: bytes, now: float) -> bool:
        kind, number, path_id, counter, stamp = HEADER.unpack_from(shard)
        session = self._keyring.by_number.get(number)
        try:
            if kind != Kind.COVERED or session is None or path_id >= MAX_PATHS:
                raise InvalidTag
            body = session.openers[path_id].decrypt(shard[:HEADER_BYTES], shard[HEADER_BYTES:], None)
        except InvalidTag:
            self._drops[Drop.MALFORMED_PARITY] += 1
            return False
        path = self._paths[path_id]
        self.resequencer.accept((body,), stamp, path, now)
        if len(body) > PIECE_BYTES:
            self._rebuilt.append((now, path, counter, self.resequencer.tally(PIECE.unpack_from(body)[0])))
        return True

    def tidy(self, now: float) -> None:
        if now - self._excused_at > _CATCH_UP_SECONDS:
            self._repairer.expire(now - MAX_HOLD_SECONDS)
            self.resequencer.sweep(now)
        # Parity on a quick path often beats data on a slow one. That saves delay, but repairs no loss.
        rebuilt = self._rebuilt
        while rebuilt and (now - rebuilt[0][0] > _VERDICT_SECONDS or len(rebuilt) > _MAX_UNCONFIRMED):
            _, path, counter, tally = rebuilt.popleft()
            tally.repaired += not path.arrivals.has_seen(counter)
