"""How much parity a class gets now."""

import math
from collections.abc import Sequence

from smated.core.plan.roster import Roster, protected_rate
from smated.core.settings import MAX_PROTECT, Protect

RESIDUAL_LOSS = 0.001  # what "auto" aims to leave, at most
_REVIEW_SECONDS = 0.5


def parity_for(losses: Sequence[float]) -> int:
    """The least parity, from one up, that keeps a shard on the worst path under the residual loss."""
    worst, *others = sorted(losses, reverse=True) or [0.0]
    exactly = [1.0]  # the chance that exactly so many of the others lose their shard
    for loss in others:
        exactly = [a * (1 - loss) + b * loss for a, b in zip([*exactly, 0], [0, *exactly], strict=True)]
    most = max(min(len(others), MAX_PROTECT), 1)
    return next((t for t in range(1, most) if worst * sum(exactly[t:]) < RESIDUAL_LOSS), most)


class Protection:
    def __init__(self) -> None:
        self.configured: Protect = 1
        self.wanted = 1
        self.light = self.heavy = 0  # parity shards in a round, for each lane
        self.shedding = False
        self.carried = 0  # bytes since the last review
        self._reviewed_at = -math.inf
        self._pressed = False

    @property
    def minimum(self) -> int:
        """What backup paths are called up for."""
        return 1 if self.configured == "auto" else self.configured

    def update(self, roster: Roster, automatic: int, weakened: int, now: float) -> None:
        """`weakened` paths count as failed, besides the roster's."""
        self.wanted = automatic if self.configured == "auto" else self.configured
        if now - self._reviewed_at >= _REVIEW_SECONDS:
            self._review(roster, weakened, now)
        self._apply(roster, weakened)

    def press(self, roster: Roster, weakened: int) -> None:
        """The heavy lane is backing up: parity gives way if it may."""
        self._pressed = True
        if not self.shedding:
            self.shedding = True
            self._apply(roster, weakened)

    def _review(self, roster: Roster, weakened: int, now: float) -> None:
        """Parity returns once the load would fit with it, and no sooner, so that this does not flap."""
        fits = 0.8 * protected_rate((path.rate.capacity for path in roster.active), self.wanted)
        if not (self._pressed or weakened) and self.carried / (now - self._reviewed_at) <= fits:
            self.shedding = False
        self.carried, self._reviewed_at, self._pressed = 0, now, False

    def _apply(self, roster: Roster, weakened: int) -> None:
        self.light = roster.possible(self.wanted)
        least = 0 if self.configured == "auto" else max(self.wanted - roster.failed - weakened, 0)
        self.shedding &= least < self.light
        self.heavy = least if self.shedding else self.light
