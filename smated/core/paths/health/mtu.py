"""One direction's MTU, found by probing (RFC 8899). Sizes are of outer IP packets."""

import math

MAX_MTU = 1500
BASE_MTU = 1248  # BASE_PLPMTU of 1200 over IPv6; assumed until probes say otherwise
MIN_MTU = 576
_MAX_PROBES = 3
_MAX_CONFIRMATIONS = 5  # more, since random loss is what sets a confirmation off
_CONFIRM_SECONDS = 1.0
_RAISE_SECONDS = 60.0


class MtuSearch:
    def __init__(self) -> None:
        self.mtu = BASE_MTU
        self.largest = 0  # that a probe has ever confirmed
        self._works = MIN_MTU  # the search lies above this
        self._ceiling = MAX_MTU  # and up to this
        self._suspect = False  # shards were lost since `mtu` was last confirmed
        self._size = 0  # of the probe being tried
        self._failures = 0
        self.is_probing = False
        self._settled_at = self._confirmed_at = -math.inf

    def suspect(self) -> None:
        self._suspect = True

    def next_probe(self, carrying: bool, now: float) -> int | None:
        """The size to send now, if any."""
        if self._failures == 0:
            self._size = self._choose(carrying, now)
        if not self._size:
            return None
        self.is_probing = True
        return self._size

    def _choose(self, carrying: bool, now: float) -> int:
        if self._works >= self._ceiling and carrying:
            if self._suspect and now - self._confirmed_at > _CONFIRM_SECONDS:
                return self.mtu
            if now - self._settled_at > _RAISE_SECONDS:
                self._ceiling = MAX_MTU
        if self._works >= self._ceiling:
            return 0
        self._settled_at = now
        if self._ceiling == MAX_MTU:
            return MAX_MTU
        if self._works < BASE_MTU <= self._ceiling:
            return BASE_MTU
        return (self._works + self._ceiling + 1) // 2

    def arrived(self, size: int, now: float) -> None:
        if size != self._size or not self.is_probing:
            return
        self._works, self._failures, self.is_probing = max(self._works, size), 0, False
        self.mtu, self.largest = max(self.mtu, size), max(self.largest, size)
        self._suspect, self._confirmed_at = False, now

    def refused(self) -> bool:
        """The probe is lost. True if that shows the MTU in use to be too large."""
        self.is_probing = False
        self._failures += 1
        confirming = self._size <= self._works
        if self._failures < (_MAX_CONFIRMATIONS if confirming else _MAX_PROBES):
            return False
        self._failures = 0
        if confirming:
            self._works, self._ceiling = MIN_MTU, MAX_MTU
            self.mtu = BASE_MTU if self._size > BASE_MTU else MIN_MTU
            return True
        self._ceiling = self._size - 1
        if self.mtu > self._ceiling:
            self.mtu = self._works
            return True
        return False

    def interrupt(self) -> None:
        self.is_probing, self._failures = False, 0
