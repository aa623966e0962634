"""One thing that can go wrong, followed from look to look: when it begins, when it is over, what it cost."""

import math
from typing import NamedTuple

from smated.core.limiter import Limiter
from smated.history.spans import Span

# The core counts a repair or a loss up to 1.5 s after it, so an outage's figures wait this long.
SETTLE_SECONDS = 2.0
# What goes wrong more than five times in a row, and then more often than this, is flapping.
_FLAP_BURST, _FLAP_SECONDS = 5, 300.0
# It is said to be over once it has stayed right for some times its longest break, within these bounds.
_STEADY_FACTOR = 4
_STEADY_SECONDS = (10.0, 300.0)


class Cost(NamedTuple):
    """What has befallen a tunnel's packets so far."""

    repaired: int = 0
    lost: int = 0
    blackouts: int = 0  # looks at which the tunnel was down


class Spell:
    """From the event that says that something is wrong, to the one that says that it is over."""

    def __init__(self, before: Cost) -> None:
        self.patience = 0.0  # for how long it must stay right
        self.seconds = 0.0
        self.count = self.repaired = self.lost = 0
        self.cleared_at = math.inf  # when it last came right, unless it is wrong now
        self._charged = before
        self._has_cost = False

    @property
    def is_wrong(self) -> bool:
        return self.cleared_at == math.inf

    @property
    def over_at(self) -> float:
        """When to tell of its end, unless it goes wrong again."""
        return self.cleared_at + self.patience

    def strike(self, before: Cost, span: Span) -> None:
        self.cleared_at, self._charged, self._has_cost = math.inf, before, False
        self.count += 1
        span.count += 1

    def charge(self, cost: Cost, span: Span) -> None:
        """Add what has befallen the packets since the last call."""
        repaired, lost, blackouts = (now - then for now, then in zip(cost, self._charged, strict=True))
        self._charged = cost
        for total in (self, span):
            total.repaired += repaired
            total.lost += lost
        if (lost or blackouts) and not self._has_cost:
            self._has_cost = True
            span.costly += 1


class Trouble:
    def __init__(self, cost: Cost, now: float) -> None:
        self.first_seen_at = now
        self.is_known = False  # it has been right, or has been said to be wrong
        self.spell: Spell | None = None
        self.before = cost  # at the last look that showed no sign of it
        self._flaps = Limiter(_FLAP_SECONDS, _FLAP_BURST)
        self._cleared_at = now

    @property
    def is_wrong(self) -> bool:
        return self.spell is not None and self.spell.is_wrong

    def strike(self, span: Span, now: float) -> bool:
        """It has gone wrong. Returns whether that begins a spell, and is not one more flap."""
        is_new = self.spell is None
        self.spell = self.spell or Spell(self.before)
        if not self._flaps.allows(now):
            wanted = min(_STEADY_FACTOR * (now - self._cleared_at), _STEADY_SECONDS[1])
            self.spell.patience = max(self.spell.patience, wanted, _STEADY_SECONDS[0])
        self.spell.strike(self.before, span)
        self.is_known = True
        return is_new

    def clear(self, now: float) -> None:
        if self.spell and self.spell.is_wrong:
            self.spell.cleared_at = self._cleared_at = now
