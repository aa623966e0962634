"""A download outside the tunnel that shares a lane's bottleneck, and slows down only at loss."""

_PACKET, _BETA = 1500, 0.7
_JITTER_SECONDS = 0.006  # or its clock would lock others out of a full buffer (Floyd and Jacobson, 1992)


class Rival:
    def __init__(self, lane, pair):
        self._lane, self._clock, self._random = lane, pair.clock, pair.random
        self._window, self._in_flight, self._backed_off_at = 10.0, 0, None
        self.delivered = 0
        self._send()

    def _send(self):
        now = self._clock.now
        while self._in_flight < self._window:
            left = self._lane.departure(_PACKET, now)
            answered = (left or self._lane.free_at) + 2 * self._lane.delay_ms / 1000
            answered += self._random.uniform(0, _JITTER_SECONDS)
            self._in_flight += 1
            self._clock.at(answered, self._hear, now, left is None)

    def _hear(self, sent_at, lost):
        self._in_flight -= 1
        if not lost:
            self.delivered += _PACKET
            self._window += 1 if self._backed_off_at is None else 1 / self._window
        elif sent_at > (self._backed_off_at or 0):
            self._window, self._backed_off_at = max(_BETA * self._window, 2), self._clock.now
        self._send()
