"""A bin: the waiting frames of the flows that hash alike, in order."""

import math
from collections import deque

from smated.core.engine import FrameQueue
from smated.core.ingress.queue.response import Response
from smated.core.paths.path import Path
from smated.core.plan.model import CALL_RATE
from smated.core.settings import TrafficClass
from smated.core.wire.header import MAX_HOLD_SECONDS, ONE_PATH, RESENDABLE

SMALL_BYTES = 600  # a call's packets are smaller, and a video's larger
_HEAVY_MEMORY_SECONDS = 1.0
_CALL_BURST_SECONDS = 0.25  # how far a call may run ahead of its rate


class Backlog:
    """The part of a class's queue that its bins keep up to date."""

    def __init__(self, rule: TrafficClass) -> None:
        self.rule = rule
        self.light: list[Bin] = []
        self.heavy: deque[Bin] = deque()
        self.size = self.count = 0  # bytes and frames waiting
        self.queued = self.drops = self.marks = self.dropped_bytes = 0
        self.seconds_per_byte = 0.0  # of a light flow's allowance
        self.unresponsive: set[Bin] = set()  # bins whose senders ignore drops


class Bin:
    __slots__ = (
        *("queue", "tag", "frames", "size", "listed", "busy_until", "deficit", "is_tcp"),
        *("home", "home_epoch", "load", "last_path", "spread_until", "resendable_until"),
        *("steady_since", "steady_until", "arrived", "is_call", "call_until", "response"),
        *("standing_at", "standing_size", "drop_at", "drop_count", "first_count", "dropping"),
    )

    def __init__(self, queue: Backlog, tag: int) -> None:
        self.queue = queue
        self.tag = tag  # class slot and hash, as on the wire
        self.frames = FrameQueue()
        self.size = 0  # bytes waiting
        self.listed = False  # in one of its queue's lanes
        self.busy_until = -math.inf  # how long its frames would keep a light flow's allowance busy
        self.deficit = 0
        self.is_tcp = False
        self.steady_since = self.steady_until = -math.inf  # how long it has kept a video's rate up
        self.arrived = 0  # frames
        self.is_call = False  # or the like: small packets at a low rate, which no TCP sends again
        self.call_until = -math.inf  # how long its frames would keep a call's rate busy
        self.response: Response | None = None  # from its first backlog on
        # MATE
        self.home: Path | None = None
        self.home_epoch = -1
        self.load = 0  # bytes in this period
        # For the flags of its pieces
        self.last_path: Path | None = None
        self.spread_until = self.resendable_until = -math.inf
        # CoDel
        self.standing_at, self.standing_size = math.inf, 0  # when the queue counts as standing, and its size
        self.drop_at = -math.inf
        self.drop_count = self.first_count = 0
        self.dropping = False

    def note_frames(self, count: int, size: int, first_at: float, last_at: float) -> None:
        """That many have arrived between those times, of `size` bytes in all."""
        self.arrived += count
        self.queue.queued += count
        busy_until = max(self.busy_until, first_at) + size * self.queue.seconds_per_byte
        self.busy_until = min(busy_until, last_at + _HEAVY_MEMORY_SECONDS)
        if not self.is_tcp:
            call_until = max(self.call_until, first_at) + size / CALL_RATE
            self.call_until = min(call_until, last_at + 2 * _CALL_BURST_SECONDS)
            self.is_call = size < SMALL_BYTES * count and call_until - last_at < _CALL_BURST_SECONDS

    def label(self, only_path: Path | None, resendable: bool, now: float) -> int:
        """The first word of pieces that leave now. `only_path` is None if they are striped or covered."""
        if only_path is None or (self.last_path and only_path is not self.last_path):
            self.spread_until = now + MAX_HOLD_SECONDS
        self.last_path = only_path
        if resendable:
            self.resendable_until = now + MAX_HOLD_SECONDS
        if now < self.resendable_until:
            return self.tag | RESENDABLE
        return self.tag if now < self.spread_until else self.tag | ONE_PATH

    def remove(self, size: int, frames: int) -> int:
        """Account for what a cutter took. Returns `size`."""
        self.size -= size
        self.queue.size -= size
        self.queue.count -= frames
        return size

    def discard(self) -> int:
        """Drop the first frame, and return its bytes."""
        size = self.remove(self.frames.discard(), 1)
        self.queue.drops += 1
        self.queue.dropped_bytes += size
        return size
