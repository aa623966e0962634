"""Opens shards: nothing passes here that is not authentic and seen for the first time."""

from smated.core.drops import Drop, Drops
from smated.core.engine import Batch, size_of
from smated.core.output import Route
from smated.core.paths.path import Path
from smated.core.session.keyring import Session
from smated.core.wire.header import TALLIED_AS, Kind, StampClock


class Receiver:
    """Takes runs of shards that share a prefix, and accounts for them."""

    def __init__(self, clock: StampClock, drops: Drops) -> None:
        self._clock, self._drops = clock, drops

    def open(self, run: Batch, session: Session, path: Path, route: Route) -> tuple[Batch, Batch]:
        """The authentic shards and their bodies. Any other is an erasure, held against its path."""
        shards, bodies, misfits = session.openers[path.id].open(run)
        if failed := len(run) - len(shards):
            self._drops[Drop.MALFORMED_DATAGRAM] += misfits
            self._drops[Drop.AUTHENTICATION] += failed - misfits
            path.tally.authentication_failures += failed * (route == path.route)
        return shards, bodies

    def admit(self, shards: Batch, bodies: Batch, path: Path) -> int:
        """Strike out replays. Returns the latest stamp of the rest."""
        offered = len(shards)
        stamp, gaps = path.arrivals.window.admit(shards, bodies)
        if gaps:
            path.arrivals.note_gaps(gaps)
        if replays := offered - len(shards):
            self._drops[Drop.REPLAY] += replays
        return stamp

    def count(self, kind: int, shards: Batch, stamp: int, path: Path, route: Route, now: float) -> None:
        """These have just been admitted, and so heard from the path."""
        arrivals = path.arrivals
        if (newest := arrivals.window.newest) > arrivals.newest:
            arrivals.newest = newest
            arrivals.note_newest(stamp, self._clock.stamp(now), now)
            if route is not path.route:
                path.follow(route)
        else:
            arrivals.note_overtaken(stamp)
        count_arrivals(path, kind, len(shards), size_of(shards))


def count_arrivals(path: Path, kind: int, shards: int, size: int) -> None:
    """For the next report, and for status."""
    path.arrivals.count(shards, size, wants_report=kind != Kind.REPORT)
    count_received(path, kind, shards, size)


def count_received(path: Path, kind: int, shards: int, size: int) -> None:
    path.tally.shards_received[TALLIED_AS[kind]] += shards
    path.tally.bytes_received += size + shards * path.overhead
