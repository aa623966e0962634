"""Puts each bin's pieces in order and joins them into frames."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field

from smated.core.drops import Drop, Drops
from smated.core.engine.python.batch import Batch, size_of
from smated.core.snapshot import RESEQUENCING_BUCKETS
from smated.core.wire.header import (
    BIN_BITS,
    BIN_MASK,
    FIRST_NUMBER,
    LAST,
    MASK,
    MAX_FRAME_BYTES,
    MAX_HOLD_SECONDS,
    ONE_PATH,
    PIECE,
    PIECE_BYTES,
    RESENDABLE,
    ahead,
)
from smated.core.wire.packet import is_whole

_MAX_HELD_BYTES = 24 << 20
_PIECE_COST_BYTES = 250  # what Python adds to each
_BIN_COST_BYTES = 400
_CHECK_SECONDS = 0.006  # a round and its parity take about as long
_SWEEP_SECONDS = 2 * MAX_HOLD_SECONDS


@dataclass
class _Tally:
    packets: int = 0
    lost: int = 0
    held: list[int] = field(default_factory=lambda: [0] * (len(RESEQUENCING_BUCKETS) + 1))
    held_seconds: float = 0.0


_Held = tuple[int, bytes, int, int, float]  # label, bytes, the shard's stamp and path, when it came
_Horizons = tuple[dict[int, int], int | None, int | None, float]  # see `egress.gaps`


class _Bin:
    __slots__ = ("held", "number", "offset", "parts", "tally", "torn")

    def __init__(self, tally: _Tally) -> None:
        self.tally = tally
        self.number, self.offset = FIRST_NUMBER, 0  # the piece that is due
        self.parts: list[bytes] = []
        self.torn = False  # the start of this frame was given up
        self.held: dict[int, _Held] = {}  # by number << 16 | offset, in order of arrival


class Resequencer:
    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._tallies: dict[int, _Tally] = {}  # by the sender's class slot
        self._frames: Batch = []
        self.restart()

    def restart(self) -> None:
        self._bins: dict[int, _Bin] = {}
        self._gapped: dict[_Bin, None] = {}
        self._held_bytes = 0
        self._unfinished: dict[_Bin, int] = {}  # the frame that each was joining at the last sweep
        self._swept_at = -math.inf
        self.deadline = math.inf

    def tallies(self) -> dict[int, tuple[int, int, list[int], float]]:
        """For each class slot: packets, losses, packets by how long they were held, and that time in all."""
        return {slot: astuple(tally) for slot, tally in self._tallies.items()}

    def memory(self) -> int:
        """An estimate, in bytes."""
        return self._held_bytes + sum(_BIN_COST_BYTES + size_of(bin.parts) for bin in self._bins.values())

    def _tally(self, label: int) -> _Tally:
        slot = (label & BIN_MASK) >> BIN_BITS
        return self._tallies.get(slot) or self._tallies.setdefault(slot, _Tally())

    def accept(self, bodies: Iterable[bytes], stamp: int, path_id: int, now: float) -> None:
        """Take the bodies of data shards that were sent by that path, no later than `stamp`."""
        unpack, bins = PIECE.unpack_from, self._bins
        for body in bodies:
            at, size = 0, len(body)
            while size - at > PIECE_BYTES:
                label, number, offset, length = unpack(body, at)
                start = at + PIECE_BYTES
                at = start + length
                if at > size or not length or offset + length > MAX_FRAME_BYTES:
                    self._drops[Drop.MALFORMED_FRAME] += 1
                    break
                bin = bins.get(label & BIN_MASK)
                if bin is None:
                    bin = bins[label & BIN_MASK] = _Bin(self._tally(label))
                if offset != bin.offset or number != bin.number:
                    self._hold(bin, number, offset, (label, body[start:at], stamp, path_id, now))
                    continue
                if label & LAST:
                    self._complete(bin, body[start:at])
                else:
                    bin.parts.append(body[start:at])
                    bin.offset = offset + length
                if bin.held:
                    self._release(bin, now)

    def take(self) -> Batch:
        frames, self._frames = self._frames, []
        return frames

    def _complete(self, bin: _Bin, piece: bytes) -> None:
        if bin.offset:
            bin.parts.append(piece)
            piece = b"".join(bin.parts)
            bin.parts.clear()
        bin.number, bin.offset = (bin.number + 1) & MASK, 0
        if bin.torn:
            bin.torn = False
            bin.tally.lost += 1
        elif is_whole(piece):
            bin.tally.packets += 1
            self._frames.append(piece)
        else:
            self._drops[Drop.MALFORMED_FRAME] += 1

    def _hold(self, bin: _Bin, number: int, offset: int, piece: _Held) -> None:
        position = number << 16 | offset
        if _distance(bin, position) < 0 or position in bin.held:
            return  # repaired, resent or given up before it came
        bin.held[position] = piece
        self._held_bytes += len(piece[1]) + _PIECE_COST_BYTES
        if len(bin.held) == 1:
            self._gapped[bin] = None
            self.deadline = min(self.deadline, piece[4] + _CHECK_SECONDS)

    def _release(self, bin: _Bin, now: float) -> None:
        held, tally = bin.held, bin.tally
        while piece := held.pop(bin.number << 16 | bin.offset, None):
            label, data, _, _, came = piece
            self._held_bytes -= len(data) + _PIECE_COST_BYTES
            if label & LAST:
                before = tally.packets
                self._complete(bin, data)
                if tally.packets > before:
                    tally.held[bisect_left(RESEQUENCING_BUCKETS, now - came)] += 1
                    tally.held_seconds += now - came
            else:
                bin.parts.append(data)
                bin.offset += len(data)
        if not held:
            self._gapped.pop(bin, None)

    def give_up(self, horizons: _Horizons, now: float) -> None:
        """Skip the gaps that nothing can fill any more."""
        one_path, spread, resendable, came_before = horizons
        for bin in list(self._gapped):
            through = None
            for position, (label, _, stamp, path_id, came) in bin.held.items():
                horizon = resendable if label & RESENDABLE else spread
                if label & ONE_PATH:
                    horizon = one_path.get(path_id)
                passed = horizon is not None and ahead(horizon, stamp) >= 0
                if not (passed or came < came_before or self._held_bytes > _MAX_HELD_BYTES):
                    break
                through = max(_distance(bin, position), through or 0)
            if through is not None:
                self._skip(bin, through, now)
        self.deadline = now + _CHECK_SECONDS if self._gapped else math.inf

    def sweep(self, now: float) -> None:
        """Let go of the beginnings of frames whose ends never came."""
        if now - self._swept_at < _SWEEP_SECONDS:
            return
        for bin, number in self._unfinished.items():
            if bin.number == number and bin.parts:
                bin.parts.clear()
                bin.torn = True
        self._unfinished = {bin: bin.number for bin in self._bins.values() if bin.parts}
        self._swept_at = now

    def _skip(self, bin: _Bin, through: int, now: float) -> None:
        for distance, position in sorted((_distance(bin, position), position) for position in bin.held):
            if distance > through:
                break
            if position not in bin.held:
                continue
            if _distance(bin, position) < 0:  # it overlapped another
                self._held_bytes -= len(bin.held.pop(position)[1]) + _PIECE_COST_BYTES
            else:
                number, offset = position >> 16, position & 0xFFFF
                bin.tally.lost += ahead(number, bin.number)
                bin.number, bin.offset, bin.torn = number, offset, offset > 0
                bin.parts.clear()
            self._release(bin, now)


def _distance(bin: _Bin, position: int) -> int:
    """How far a piece is past the one that is due."""
    return (ahead(position >> 16, bin.number) << 16) + (position & 0xFFFF) - bin.offset
