"""Which paths heavy bins are striped over.

A striped flow feels the delay of its slowest path. So the next path joins only when the backlog would
take longer to clear without it than it adds in delay, which is when a shard would arrive earlier by it.
It leaves when the load fits without it. A path whose delay outweighs its rate never joins.
"""

import math
from collections.abc import Sequence

from smated.core.paths.ledger import REPORT_SECONDS
from smated.core.paths.path import Path
from smated.core.plan.roster import EQUAL_DELAY_SECONDS, Roster, protected_rate

_FREE_DELAY_SECONDS = 0.01  # any path may add this much
_DELAY_PER_DOUBLING_SECONDS = 0.4  # and one that doubles the rate this much more
_FELT_LOSS = 0.004  # a flow feels the round trip of every resend that is likelier than this
_REVIEW_SECONDS = 0.5
_FITS = 0.8  # of the narrower set's capacity


class Reach:
    """For one number of parity shards."""

    def __init__(self, protect: int) -> None:
        self.protect = protect
        self.paths: list[Path] = []
        self.unproven: list[Path] = []  # left out, though their rate is not known
        self.rate = 1.0
        self.round_trip = 0.0
        self.next_delay = 0.0  # what the next path would add; zero if there is none
        self.carried = 0
        self._steps: list[tuple[Path, float]] = []  # the paths that help, with their delays, in order
        self._fewest = self._count = 0
        self._guards: list[Path] = []
        self._reviewed_at = -math.inf
        self._widened = False

    @property
    def is_full(self) -> bool:
        return self._count >= len(self._steps)

    def update(self, roster: Roster, shedding: bool, now: float) -> None:
        carriers = roster.carriers
        if shedding and self.protect:  # an impaired path counts as failed: no data for it with less parity
            carriers = [path for path in carriers if path not in roster.impaired] or carriers
        self._guards = [path for path in roster.active if path not in roster.carriers][: self.protect]
        steps = [(path, self._felt_delay(path, roster)) for path in carriers]
        steps.sort(
            key=lambda step: (step[0].settings.metered, self.protect and step[0] in roster.impaired, step[1])
        )
        self._keep_helpful(steps, now)
        if now - self._reviewed_at >= max(_REVIEW_SECONDS, 4 * self.round_trip):
            load = self.carried / (now - self._reviewed_at)
            while (
                not self._widened
                and self._count > self._fewest
                and load < _FITS * self._rate_of(self._count - 1)
            ):
                self._count -= 1
            self.carried, self._reviewed_at, self._widened = 0, now, False
        self._select()

    def widen_for(self, backlog: int) -> None:
        while not self.is_full and backlog / self.rate > self.next_delay:
            self._count += 1
            self._widened = True
            self._select()

    def _felt_delay(self, path: Path, roster: Roster) -> float:
        signals = path.rate.signals
        resends = (
            0
            if self.protect or not signals.background_loss
            else int(math.log(_FELT_LOSS, signals.background_loss))
        )
        return roster.delays[path] + resends * (signals.base_round_trip + REPORT_SECONDS / 2)

    def _keep_helpful(self, steps: list[tuple[Path, float]], now: float) -> None:
        needed = max(self.protect + 1 - len(self._guards), 1)
        self._steps, self.unproven = steps[:needed], []
        self._fewest = len(self._steps)
        # Wider rounds cost less, which is worth a little delay.
        near = max((delay for _, delay in self._steps), default=0.0)
        near += _FREE_DELAY_SECONDS + 0.002 if self.protect else EQUAL_DELAY_SECONDS
        for path, delay in steps[needed:]:
            if delay <= near and not path.settings.metered and self._fewest == len(self._steps):
                self._fewest += 1
            elif not self._helps(path, delay, now):
                self.unproven += [] if path.rate.is_measured(now) or path.settings.metered else [path]
                continue
            self._steps.append((path, delay))

    def _helps(self, path: Path, delay: float, now: float) -> bool:
        rates = [each.rate.capacity for each in self._members(len(self._steps))]
        own = path.rate.capacity if path.settings.metered or path.rate.is_measured(now) else path.rate.proven
        gain = protected_rate([*rates, own], self.protect) / max(protected_rate(rates, self.protect), 1.0) - 1
        added = delay - max(each for _, each in self._steps)
        return added <= _FREE_DELAY_SECONDS + gain * _DELAY_PER_DOUBLING_SECONDS

    def _members(self, count: int) -> Sequence[Path]:
        return [path for path, _ in self._steps[:count]] + self._guards

    def _rate_of(self, count: int) -> float:
        rates = [path.rate.capacity for path in self._members(count)]
        return max(protected_rate(rates, min(self.protect, len(rates) - 1)), 1.0)

    def _select(self) -> None:
        count = self._count = min(max(self._count, self._fewest), len(self._steps))
        self.paths = list(self._members(count))
        self.rate = self._rate_of(count)
        slowest = max(delay for _, delay in self._steps[:count])
        self.round_trip = max(
            2 * slowest,
            *(
                path.rate.signals.base_round_trip + path.rate.signals.tolerance(math.inf)
                for path in self.paths
            ),
        )
        self.next_delay = 0.0 if self.is_full else max(self._steps[count][1] - slowest, EQUAL_DELAY_SECONDS)
