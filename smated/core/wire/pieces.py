"""Cuts the body of a data shard into smaller ones. `header` shows the format."""

from smated.core.wire.header import LAST, PIECE, PIECE_BYTES


def cut_again(body: bytes, size: int) -> list[bytes]:
    """Bodies of at most `size` bytes that hold the same parts of the same frames, in order."""
    if len(body) <= size:
        return [body]
    bodies, at = [b""], 0
    while len(body) - at > PIECE_BYTES:
        label, number, offset, length = PIECE.unpack_from(body, at)
        at += PIECE_BYTES
        while length:
            if size - len(bodies[-1]) <= PIECE_BYTES:
                bodies.append(b"")
            part = min(length, size - len(bodies[-1]) - PIECE_BYTES)
            flags = label if part == length else label & ~LAST
            bodies[-1] += PIECE.pack(flags, number, offset, part) + body[at : at + part]
            at, offset, length = at + part, offset + part, length - part
    return bodies
