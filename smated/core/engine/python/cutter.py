"""Cuts frames into pieces and packs those into the bodies of data shards."""

from smated.core.engine.python.batch import Batch
from smated.core.engine.python.frame_queue import FrameQueue
from smated.core.wire.header import LAST, MASK, PIECE, PIECE_BYTES

_pack = PIECE.pack


class Cutter:
    """Makes bodies of up to `size` bytes. A cut returns the bytes that it took and the frames it ended."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._bodies: Batch = []
        self._parts: list[bytes] = []
        self._room = size

    @property
    def count(self) -> int:
        """Of the bodies that are closed."""
        return len(self._bodies)

    def pour(self, queue: FrameQueue, label: int, most_bytes: float, most_bodies: int) -> tuple[int, int]:
        """Fill bodies to the brim, so that they are equal, splitting frames anywhere."""
        frames, bodies, parts, size = queue.frames, self._bodies, self._parts, self.size
        offset, number, room, stride = queue.offset, queue.number, self._room, size - PIECE_BYTES
        taken = finished = 0
        while frames and taken < most_bytes and len(bodies) < most_bodies:
            frame = frames[0][1]
            left = len(frame) - offset
            if left + PIECE_BYTES <= room:
                parts += (_pack(label | LAST, number, offset, left), frame[offset:])
                frames.popleft()
                room -= left + PIECE_BYTES
                taken, finished, offset, number = taken + left, finished + 1, 0, (number + 1) & MASK
                continue
            start = offset
            if parts:
                if room > PIECE_BYTES:
                    offset += room - PIECE_BYTES
                    parts += (_pack(label, number, start, offset - start), frame[start:offset])
                else:
                    parts.append(bytes(room))
                bodies.append(b"".join(parts))
                parts.clear()
                room = size
            count = min((len(frame) - offset - 1) // stride, most_bodies - len(bodies))
            end = offset + count * stride
            bodies += [
                _pack(label, number, at, stride) + frame[at : at + stride]
                for at in range(offset, end, stride)
            ]
            offset = end
            taken += end - start
        self._room, queue.offset, queue.number = room, offset, number
        return taken, finished

    def place(self, queue: FrameQueue, label: int, most_bytes: float) -> tuple[int, int]:
        """Take frames whole: a small one is never split, and a large one is cut into equal pieces."""
        frames, offset, number = queue.frames, queue.offset, queue.number
        taken = finished = 0
        while frames and taken < most_bytes:
            frame = frames[0][1]
            left = len(frame) - offset
            if left + PIECE_BYTES > self._room:
                self._close()
                pieces = -(-left // (self.size - PIECE_BYTES))
                if pieces > 1:
                    length = -(-left // pieces)
                    self._bodies.append(
                        _pack(label, number, offset, length) + frame[offset : offset + length]
                    )
                    offset, taken = offset + length, taken + length
                    continue
            self._parts += (_pack(label | LAST, number, offset, left), frame[offset:])
            self._room -= left + PIECE_BYTES
            frames.popleft()
            taken, finished, offset, number = taken + left, finished + 1, 0, (number + 1) & MASK
        queue.offset, queue.number = offset, number
        return taken, finished

    def finish(self) -> Batch:
        """Data never waits for its shard to fill."""
        self._close()
        return self._bodies

    def _close(self) -> None:
        if self._parts:
            self._bodies.append(b"".join(self._parts))
            self._parts.clear()
            self._room = self.size
