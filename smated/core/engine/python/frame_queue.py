"""The waiting frames of one bin, and their numbering."""

from collections import deque

from smated.core.engine.python.batch import Batch
from smated.core.wire.header import FIRST_NUMBER, MASK
from smated.core.wire.packet import mark_congestion


class FrameQueue:
    """Outside the engine, only `len`, `offset` and the methods may be used."""

    __slots__ = ("frames", "number", "offset")

    def __init__(self) -> None:
        self.frames: deque[tuple[float, bytes]] = deque()  # with the time that each was queued
        self.offset = 0  # how much of the first frame has left
        self.number = FIRST_NUMBER  # of the first frame

    def __len__(self) -> int:
        return len(self.frames)

    def add(self, frames: Batch, now: float) -> int:
        """Returns their bytes."""
        size = 0
        for frame in frames:
            self.frames.append((now, frame))
            size += len(frame)
        return size

    def waited(self, now: float) -> float:
        """How long the first frame has; 0 if there is none."""
        return now - self.frames[0][0] if self.frames else 0.0

    def discard(self) -> int:
        """Drop the first frame, and return the bytes that were left of it.

        One that had not begun to leave uses no number, so leaves no gap.
        """
        size = len(self.frames.popleft()[1]) - self.offset
        if self.offset:
            self.offset, self.number = 0, (self.number + 1) & MASK
        return size

    def mark(self) -> bool:
        """Set ECN's mark on the first frame. False if its sender does not understand marks."""
        queued_at, frame = self.frames[0]
        if marked := mark_congestion(frame):
            self.frames[0] = (queued_at, marked)
        return bool(marked)

    def restart(self) -> int:
        """Number afresh, from the start of the first frame. Returns the bytes that must leave again."""
        again, self.offset, self.number = self.offset, 0, FIRST_NUMBER
        return again
