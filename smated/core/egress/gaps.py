"""Decides which gaps nothing can fill any more.

Whatever belongs before a piece was sent no later than it, and its parity soon after. Paths seldom reorder,
so a gap is hopeless once every path has delivered something that was sent later still. A path that says
nothing is assumed to have done so too, after a while.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from smated.core.paths.path import Path
from smated.core.wire.header import MASK, MAX_HOLD_SECONDS, ROUND_SECONDS, STAMPS_PER_SECOND, seconds_ahead

LATE_SECONDS = 0.4  # a path that trails the quickest by more is given no traffic, so none is awaited from it
_MARGIN_SECONDS = 0.05  # how much longer than its jitter a quiet path is waited for
_STALL_SECONDS = 0.4  # or one that may hold parity, as a radio does: a late packet beats a lost one
_IN_USE_SECONDS = 1.0  # a path that has brought no data or parity for this long is idle
_RESEND_SECONDS = 0.2  # with two round trips: time to notice a stranded shard and send it again


class Horizons(NamedTuple):
    """The gap before a piece is given up if the piece's stamp is no later than the horizon for its kind."""

    one_path: dict[int, int]  # by the id of the piece's path
    spread: int | None  # for a piece with neither flag; None gives nothing up
    resendable: int | None
    came_before: float  # or, whatever its kind, if it has been here since before then


def horizons(paths: Sequence[Path], resumed_at: float, covered_at: float, now: float) -> Horizons:
    """`resumed_at` is the end of our own last pause, before which no path's silence counts.

    `covered_at` is when a shard of any round last came.
    """
    came_before = now - MAX_HOLD_SECONDS if now - resumed_at > MAX_HOLD_SECONDS else -math.inf
    heard = [path for path in paths if path.arrivals.heard_at > -math.inf]
    if not heard:
        return Horizons({}, None, None, came_before)
    newest = max(heard, key=lambda path: path.arrivals.heard_at).arrivals
    reached = {path: seconds_ahead(path.arrivals.stamp, newest.stamp) for path in heard}
    in_use = [path for path in heard if newest.heard_at - path.arrivals.carried_at < _IN_USE_SECONDS]
    # A silence of a path in use may have been the sender's pause, and then its parity is yet to come.
    resumed_at = max([resumed_at, *(path.arrivals.returned_at for path in in_use)])

    def passed(path: Path, margin: float, until: float) -> float:
        """Seconds past the newest stamp, up to which this path has nothing more to bring."""
        arrivals = path.arrivals
        quiet = until - arrivals.heard_at
        assumed = quiet - arrivals.jitter - margin if until - resumed_at > margin else 0.0
        return reached[path] + max(assumed, 0.0) - arrivals.disorder

    def stamp(seconds: float) -> int:
        return (newest.stamp + int(seconds * STAMPS_PER_SECOND)) & MASK

    own = {path: passed(path, _MARGIN_SECONDS, now) for path in heard}
    # An idle path may just have been given parity, unless it is late.
    lags = {path: path.arrivals.heard_at - reached[path] for path in heard}
    late = min(lags.values()) + LATE_SECONDS
    awaited = [path for path in heard if path in in_use or (lags[path] < late and _was_up(path, now))]
    patience = _STALL_SECONDS if now - covered_at < MAX_HOLD_SECONDS else _MARGIN_SECONDS
    spread = min((passed(path, patience, newest.heard_at) for path in awaited), default=0.0)
    round_trip = max((path.ledger.round_trip for path in in_use if path.is_up), default=0.0)
    resendable = min((own[path] for path in awaited), default=0.0)
    return Horizons(
        {path.id: stamp(seconds) for path, seconds in own.items()},
        stamp(spread - ROUND_SECONDS),
        stamp(resendable - _RESEND_SECONDS - 2 * round_trip),
        came_before,
    )


def _was_up(path: Path, now: float) -> bool:
    return path.is_up or now - path.liveness.changed_at < MAX_HOLD_SECONDS
