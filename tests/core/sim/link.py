"""Links: a bottleneck with a buffer, then delay, and whatever else goes wrong."""

import dataclasses
from collections.abc import Callable

from tests.core.sim.radio import Radio


@dataclasses.dataclass
class Lane:
    """One direction of a link. Rates count IP bytes."""

    mbit: float = 0  # 0 is unlimited
    delay_ms: float = 10
    jitter_ms: float = 0
    buffer_ms: float = 100
    loss: float = 0
    corrupt: float = 0
    replay: float = 0
    mtu: int = 1500
    cut: bool = False
    reorders: bool = False  # jitter lets packets overtake
    stalled_until: float = 0  # packets wait, and are not lost
    burst: float = 1  # the mean length of a run of losses
    overtaken: float = 0  # this share of packets comes late,
    overtaken_ms: float = 0  # by this much
    duplicate: float = 0
    police_mbit: float = 0  # a token bucket that drops and never queues,
    police_kb: float = 0  # of this depth
    slot_ms: float = 0  # packets arrive together at these intervals, as on a radio
    tap: Callable | None = None  # sees every datagram offered
    shares: "Lane | Radio | None" = None  # whose bottleneck this one uses
    offered: int = 0
    free_at: float = 0
    last_arrival: float = 0
    recorded: bytes = b""
    losing: bool = False
    tokens: float = 0
    filled_at: float = 0

    def _is_lost(self, random):
        if not self.loss:
            return False
        chance = self.loss
        if self.burst > 1:
            chance = 1 - 1 / self.burst if self.losing else self.loss / self.burst / (1 - self.loss)
        self.losing = random.random() < chance
        return self.losing

    def _is_policed(self, size, now):
        if not self.police_mbit:
            return False
        earned, self.filled_at = (now - self.filled_at) * self.police_mbit * 1e6 / 8, now
        self.tokens = min(self.tokens + earned, self.police_kb * 1000)
        if self.tokens < size:
            return True
        self.tokens -= size
        return False

    def departure(self, size, now):
        """When the bottleneck has sent that many more bytes; None if its buffer is full."""
        if self.shares:
            return self.shares.departure(size, now)
        ready = max(now, self.stalled_until)
        start = max(self.free_at, ready)
        if start - ready > self.buffer_ms / 1000:
            return None
        self.free_at = start + (size * 8 / (self.mbit * 1e6) if self.mbit else 0)
        return self.free_at

    def carry(self, datagram, overhead, now, random):
        """The (time, datagram) pairs that come out at the far end."""
        size = len(datagram) + overhead
        self.offered += size
        if self.tap:
            self.tap(datagram)
        if self.cut or size > self.mtu or self._is_lost(random) or self._is_policed(size, now):
            return []
        if (arrival := self.departure(size, now)) is None:
            return []
        arrival += (self.delay_ms + (self.jitter_ms and self.jitter_ms * random.random())) / 1000
        if self.slot_ms:
            arrival += -arrival % (self.slot_ms / 1000)
        if self.overtaken and random.random() < self.overtaken:
            arrival += self.overtaken_ms / 1000
        elif not self.reorders:
            arrival = self.last_arrival = max(arrival, self.last_arrival)
        extra = [(arrival, datagram)] if self.duplicate and random.random() < self.duplicate else []
        if self.replay and random.random() < self.replay:
            extra, self.recorded = [(arrival, self.recorded)], datagram
        if self.corrupt and random.random() < self.corrupt:
            damaged = bytearray(datagram)
            damaged[random.randrange(len(damaged))] ^= 1 << random.randrange(8)
            datagram = bytes(damaged)
        return [*extra, (arrival, datagram)]


class Link:
    """`up` runs from the site to the hub."""

    def __init__(self, mbit=0, delay_ms=10, **properties):
        self.up = Lane(mbit, delay_ms, **properties)
        self.down = Lane(mbit, delay_ms, **properties)
        self.mapping = 0  # change it, and a NAT has forgotten the flow

    def set(self, **properties):
        for lane in (self.up, self.down):
            for name, value in properties.items():
                assert hasattr(lane, name)
                setattr(lane, name, value)
        return self

    @property
    def offered(self):
        return self.up.offered + self.down.offered
