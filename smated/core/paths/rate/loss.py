"""Tells loss that we cause, in a small buffer or a policer, from loss that the path has anyway.

Loss beyond the background starts a *trial*: we send less than was delivered. If the loss then eases, it was
ours. If it outlasts several cuts, it becomes the background.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from smated.core.paths.rate.signals import MAX_LOSS, Signals, Span

_WATCH_SECONDS, _WATCH_SHARDS = 0.2, 30
_RETRIAL_SECONDS = 3.0  # a background that was misjudged would keep itself up, so it is tried again
_MIN_EXCESS = 0.015  # less than this is not worth any rate
_MIN_UNLOADED_EXCESS = 0.1  # far below the known capacity, only a collapse would explain loss
_HEAVY = 0.05  # so much loss is worth being sure about
_BURST_REPORTS = 2  # loss within so few reports is a burst: congestion shows in one after another
_TRIAL_LOSSES = 6  # a trial sends enough to lose so many if nothing has changed,
_MAX_TRIAL_SECONDS = 0.3  # unless that takes too long
_EASED = 0.4  # of the excess
_MAX_CUTS = 3  # the first rests on a span that began before the loss did, and may be too shallow


@dataclass
class Trial:
    start: float
    loss: float
    delivered: float  # the rate that got through
    restore: float  # the estimate, should the loss not be ours
    background: float  # that is not in question
    cuts: int = 1


class LossWatch:
    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self.background = 0.0
        self.trial: Trial | None = None
        self._judged_until = self._retrial_at = -math.inf

    @property
    def incurable(self) -> float:
        """The loss that slowing down does not cure, as far as is known now."""
        return min(self.trial.loss, MAX_LOSS) if self.trial and self.trial.cuts > 1 else self.background

    def look(self, step: Span, loaded: bool, below_capacity: bool, estimate: float, now: float) -> None:
        """Start a trial if there is excess loss, and otherwise learn the background."""
        if step.lost > 0 and (span := self._excess(_MIN_EXCESS if loaded else _MIN_UNLOADED_EXCESS)):
            self.trial = Trial(now, span.loss, self._delivered(span), estimate, self.background)
        elif self._has_cleared():
            self.background = self._signals.loss = 0.0
        elif below_capacity:  # under load only slowly, or it would explain an excess away before that is seen
            most = self.background + _MIN_EXCESS * step.seconds / _WATCH_SECONDS if loaded else MAX_LOSS
            self.background = min(step.blend_loss(self.background), most)
        elif self.background > _HEAVY and now > self._retrial_at:
            arrived = self._signals.recent(_WATCH_SECONDS, _WATCH_SHARDS).arrival_rate
            self.trial = Trial(now, self.background, arrived, estimate, 0.0, _MAX_CUTS)
            self._retrial_at = now + _RETRIAL_SECONDS
        self.background = min(self.background, 1.25 * self._signals.loss)

    def judge(self, trial: Trial, now: float) -> bool | None:
        """Whether the loss was ours; None while the trial goes on."""
        deliveries = self._signals.since(trial.start)
        if not deliveries:
            return None
        span = Span(deliveries[-1], deliveries[0])
        if span.shards * trial.loss < _TRIAL_LOSSES and span.seconds < _MAX_TRIAL_SECONDS:
            return None
        left, excess = span.loss - trial.background, trial.loss - trial.background
        eased = left < min(_EASED * excess, _HEAVY)
        if not eased and trial.cuts < _MAX_CUTS:
            self.trial = replace(
                trial, start=now, loss=span.loss, delivered=self._delivered(span), cuts=trial.cuts + 1
            )
            return None
        self.trial, self._judged_until = None, span.last.sent_at
        if eased:
            self.background = span.blend_loss(trial.background)
        else:
            self.background = min((trial.loss + span.loss) / 2, MAX_LOSS)
            self._signals.loss = max(self._signals.loss, self.background)
        return eased

    def dismiss(self, now: float) -> None:
        """A queue has slowed us down, which also answers for any loss of the shards sent so far."""
        self.trial, self._judged_until = None, now

    def _has_cleared(self) -> bool:
        """Whether far more shards in a row have arrived than a heavy background would let through."""
        if self.background < _HEAVY / 2:
            return False
        span = self._signals.recent(0.0, math.ceil(_TRIAL_LOSSES / self.background))
        return span.shards * self.background >= _TRIAL_LOSSES and span.lost <= 0

    def _excess(self, least: float) -> Span | None:
        """The recent span, if it lost more than the background, a burst and chance explain."""
        start = self._signals.recent(_WATCH_SECONDS, _WATCH_SHARDS).first.sent_at
        deliveries = self._signals.since(max(start, self._judged_until))
        if len(deliveries) <= _BURST_REPORTS:
            return None
        span = Span(deliveries[-1], deliveries[0])
        losses = sorted(Span(first, last).lost for last, first in pairwise(deliveries))
        lost, expected = sum(losses[:-_BURST_REPORTS]), span.shards * self.background
        if lost < expected + 3 * math.sqrt(expected) + 2 or span.loss < self.background + least:
            return None
        return span

    def _delivered(self, span: Span) -> float:
        return span.arrival_rate / (1 - self.background)
