"""What is looked up for each frame: its flow's bin, and whether its source is allowed."""

from bisect import bisect_right
from collections.abc import Callable
from struct import Struct
from typing import Any, TypeVar

from smated.core.engine.python.batch import Batch
from smated.core.wire.header import MAX_FRAME_BYTES
from smated.core.wire.packet import OFFLOAD_BYTES

# Every byte that decides the bin of a plain packet, as a key to remember the answer by.
_IPV4_KEY = Struct("10x2s4x2sxB2x12s")
_IPV6_KEY = Struct("10x2s4xBx36s")
_MAX_FLOWS = 1 << 15
_IPV4_SOURCE = slice(OFFLOAD_BYTES + 12, OFFLOAD_BYTES + 16)
_IPV6_SOURCE = slice(OFFLOAD_BYTES + 8, OFFLOAD_BYTES + 24)

Bin = TypeVar("Bin")


class FlowTable:
    def __init__(self) -> None:
        self._known: dict[tuple[object, ...] | None, Any] = {}

    def group(self, frames: Batch, work_out: Callable[[bytes], tuple[Bin, bool]]) -> dict[Bin, Batch]:
        """`work_out` gives a frame's bin, and whether the packet is plain, so that the answer may be kept."""
        known, ipv4_key, ipv6_key = self._known, _IPV4_KEY.unpack_from, _IPV6_KEY.unpack_from
        groups: dict[Bin, Batch] = {}
        for frame in frames:
            size = len(frame)
            if not _IPV4_KEY.size <= size <= MAX_FRAME_BYTES:
                key = None
            elif frame[OFFLOAD_BYTES] == 0x45:
                key = ipv4_key(frame)
            else:
                key = ipv6_key(frame) if size >= _IPV6_KEY.size else None
            if (bin := known.get(key)) is None:
                bin, is_plain = work_out(frame)
                if key and is_plain:
                    if len(known) >= _MAX_FLOWS:
                        known.clear()
                    known[key] = bin
            if bin in groups:
                groups[bin].append(frame)
            else:
                groups[bin] = [frame]
        return groups


class SourceRanges:
    def __init__(self, ipv4: list[bytes], ipv6: list[bytes]) -> None:
        """Each list is sorted. An address is allowed if an odd number of its entries lie at or below it."""
        self._ipv4, self._ipv6 = ipv4, ipv6

    def keep(self, frames: Batch) -> Batch:
        """Those from an allowed address. Each must hold a whole IP header, as the egress makes sure."""
        ipv4, ipv6 = self._ipv4, self._ipv6
        return [
            frame
            for frame in frames
            if (
                bisect_right(ipv4, frame[_IPV4_SOURCE])
                if frame[OFFLOAD_BYTES] >> 4 == 4
                else bisect_right(ipv6, frame[_IPV6_SOURCE])
            )
            % 2
        ]
