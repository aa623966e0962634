"""Opens shards: nothing passes here that is not authentic and seen for the first time."""

from itertools import compress

from cryptography.exceptions import InvalidTag

from smated.core.drops import Drop, Drops
from smated.core.output import Route
from smated.core.paths.path import Path
from smated.core.session.keyring import Session
from smated.core.wire.header import (
    HEADER,
    HEADER_BYTES,
    SEAL_BYTES,
    TALLIED_AS,
    Kind,
    StampClock,
    ahead,
    counter_of,
)


class Receiver:
    """Takes runs of shards that share a prefix, and strikes from the run's list what it drops."""

    def __init__(self, clock: StampClock, drops: Drops) -> None:
        self._clock, self._drops = clock, drops

    def open(self, shards: list[bytes], session: Session, path: Path, route: Route) -> list[bytes]:
        """The bodies. A shard that is not authentic is an erasure, held against the path that it came by."""
        decrypt = session.openers[path.id].decrypt
        bodies: list[bytes] = []
        forged: list[int] = []
        for shard in shards:
            try:
                bodies.append(decrypt(shard[:HEADER_BYTES], shard[HEADER_BYTES:], None))
            except (InvalidTag, ValueError):  # the latter for a header cut short
                forged.append(len(bodies) + len(forged))
        for index in reversed(forged):
            too_short = len(shards.pop(index)) < SEAL_BYTES
            self._drops[Drop.MALFORMED_DATAGRAM if too_short else Drop.AUTHENTICATION] += 1
            path.tally.authentication_failures += route == path.route
        return bodies

    def admit(self, shards: list[bytes], bodies: list[bytes], path: Path, route: Route, now: float) -> int:
        """Strike out replays, and count the rest as heard from the path. Returns their latest stamp."""
        arrivals, newest, latest = path.arrivals, path.arrivals.newest, shards[-1]
        fresh = arrivals.admit(shards)
        if fresh is not None:
            self._drops[Drop.REPLAY] += fresh.count(False)
            shards[:], bodies[:] = compress(shards, fresh), compress(bodies, fresh)
            if not shards:
                return 0
            latest = max(shards, key=lambda shard: ahead(counter_of(shard), newest))
        stamp: int = HEADER.unpack_from(latest)[-1]
        if arrivals.newest > newest:
            arrivals.note_newest(stamp, self._clock.stamp(now), now)
            if route is not path.route:
                path.follow(route)
        else:
            arrivals.note_overtaken(stamp)
        count, size = len(shards), sum(map(len, shards))
        arrivals.count(count, size, wants_report=latest[0] != Kind.REPORT)
        count_received(path, latest[0], count, size)
        return stamp


def count_received(path: Path, kind: int, shards: int, size: int) -> None:
    path.tally.shards_received[TALLIED_AS[kind]] += shards
    path.tally.bytes_received += size + shards * path.overhead
