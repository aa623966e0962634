"""One thing that can go wrong, followed from look to look: when it begins, when it is over, what it cost."""

import math
from typing import NamedTuple

from smated.core.limiter import Limiter
from smated.history.spans import Span

# The core counts a repair or a loss up to 1.5 s after it, so an outage's figures wait this long.
SETTLE_SECONDS = 2.0
# What goes wrong more than five times in a row, and then more often than this, is flapping.
_FLAP_BURST, _FLAP_SECONDS = 5, 300.0
STEADY_SECONDS = 60.0  # it must then stay right for this long before it is said to be over


class Cost(NamedTuple):
    """What has befallen a tunnel's packets so far."""

    repaired: int = 0
    lost: int = 0
    blackouts: int = 0  # looks at which the tunnel was down


class Spell:
    """From the event that says that something is wrong, to the one that says that it is over."""

    def __init__(self, before: Cost, is_flapping: bool) -> None:
        self.is_flapping = is_flapping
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
        return self.cleared_at + STEADY_SECONDS * self.is_flapping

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

    @property
    def is_wrong(self) -> bool:
        return self.spell is not None and self.spell.is_wrong

    def strike(self, span: Span, now: float) -> bool:
        """It has gone wrong. Returns whether that begins a spell, and is not one more flap."""
        is_new, is_flapping = self.spell is None, not self._flaps.allows(now)
        self.spell = self.spell or Spell(self.before, is_flapping)
        self.spell.strike(self.before, span)
        self.is_known = True
        return is_new
