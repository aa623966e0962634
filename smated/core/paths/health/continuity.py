"""Notices that the two ends no longer agree on a path's numbers, as when one is restored from a snapshot.

Only authentic shards are judged, and no replay or delay of one can fail these tests.
"""

from smated.core.paths.path import Path
from smated.core.wire.control import Report
from smated.core.wire.header import HEADER, ahead

_COMPARABLE_SECONDS = 60.0  # with the life of a key, less than half a turn of the stamps


def peer_went_back(path: Path, shard: bytes, now: float) -> bool:
    """A sender's counters and stamps rise together, so one cannot be ahead while the other is behind."""
    arrivals = path.arrivals
    if now - arrivals.heard_at > _COMPARABLE_SECONDS:
        return False
    *_, counter, stamp = HEADER.unpack_from(shard)
    later = ahead(stamp, arrivals.stamp)
    return later < 0 if ahead(counter, arrivals.newest) > 0 else later > 0


def we_went_back(path: Path, report: Report) -> bool:
    """The peer has received a shard that we have yet to send."""
    return ahead(report.newest, path.ledger.counter) >= 0
