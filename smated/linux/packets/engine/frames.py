"""Reads and writes the frames of a TUN device."""

import os

from smated.core.engine import Batch

MAX_READ_BYTES = 10 + 40 + 65535  # the offload header, and the largest IPv6 packet


def read_frames(descriptor: int, most: int, most_bytes: int) -> Batch:
    """The frames that are waiting. An error ends the batch, and is raised only if that is empty."""
    frames = []
    try:
        for _ in range(most):
            frames.append(frame := os.read(descriptor, MAX_READ_BYTES))
            most_bytes -= len(frame)
            if most_bytes <= 0:
                break
    except BlockingIOError:
        pass
    except OSError:
        if not frames:
            raise
    return frames


def write_frames(descriptor: int, frames: Batch) -> int:
    """Returns how many the kernel refused."""
    refused = 0
    for frame in frames:
        try:
            os.write(descriptor, frame)
        except OSError:
            refused += 1
    return refused
