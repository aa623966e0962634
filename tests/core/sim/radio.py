"""Cellular links on the move: a rate that wanders, service in bursts, and stalls."""

import math
import random
from collections import deque

CHANCE_BYTES = 1500
_BUFFER_PACKETS = 500
_WANDER, _WANDER_SECONDS = 0.5, 4.0  # the deviation of the rate's logarithm, and how long it persists
_TICK_SECONDS = 0.002

# For each kind of pause: the mean time between two, and its mean length, in seconds.
CELLS = {
    "quiet": ((0.02, 0.005), (12.0, 0.6)),
    "busy": ((0.1, 0.02), (1.5, 0.07), (20.0, 0.4)),
    "crowded": ((0.08, 0.04), (0.8, 0.12), (12.0, 0.5)),
}


def drive(seed, mbit, cell, seconds):
    """The times, from 0, at which a link of about that mean rate can send `CHANCE_BYTES`."""
    dice, pauses = random.Random(seed), CELLS[cell]
    per_tick = mbit * 1e6 / 8 / CHANCE_BYTES * _TICK_SECONDS * (1 + sum(long / gap for gap, long in pauses))
    pull = _TICK_SECONDS / _WANDER_SECONDS
    chances, now, level, owed = [], 0.0, 0.0, 0.0
    while now < seconds:
        now += _TICK_SECONDS
        now += sum(dice.expovariate(1 / long) for gap, long in pauses if dice.random() < _TICK_SECONDS / gap)
        level += dice.gauss(-level * pull, _WANDER * math.sqrt(2 * pull))
        count, owed = divmod(owed + per_tick * math.exp(level - _WANDER**2 / 2), 1)
        chances += [now] * int(count)
    return chances


class Radio:
    """A bottleneck that sends only at those chances, counted from `start`. An unused one is lost."""

    def __init__(self, chances, start):
        self._chances = [start + each for each in chances]
        self._at, self._credit = 0, CHANCE_BYTES
        self._departures = deque()

    def departure(self, size, now):
        while self._departures and self._departures[0] < now:
            self._departures.popleft()
        if len(self._departures) >= _BUFFER_PACKETS:
            return None
        while self._chances[self._at] < now:
            self._at, self._credit = self._at + 1, CHANCE_BYTES
        while self._credit < size:
            self._at, self._credit = self._at + 1, self._credit + CHANCE_BYTES
        self._credit -= size
        self._departures.append(self._chances[self._at])
        return self._departures[-1]

    def mbit(self, start, end):
        return sum(start <= each < end for each in self._chances) * CHANCE_BYTES * 8 / (end - start) / 1e6
