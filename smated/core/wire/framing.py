"""Datagrams on a byte stream, each | length (2) | datagram |."""

from collections.abc import Iterable

from smated.core.drops import Malformed
from smated.core.wire.header import MAX_DATAGRAM_BYTES, SEAL_BYTES

LENGTH_BYTES = 2


def encode(datagrams: Iterable[bytes]) -> bytes:
    return b"".join([len(datagram).to_bytes(LENGTH_BYTES) + datagram for datagram in datagrams])


class Decoder:
    """Takes a stream in parts of any size, and keeps less than one datagram between them."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, part: bytes) -> list[bytes]:
        """The datagrams now complete. Raises Malformed at an impossible length, which ends the stream."""
        data, at, datagrams = self._rest + part, 0, []
        while (start := at + LENGTH_BYTES) <= len(data):
            length = data[at] << 8 | data[at + 1]
            if not SEAL_BYTES <= length <= MAX_DATAGRAM_BYTES:
                raise Malformed("not a stream of shards")
            if start + length > len(data):
                break
            at = start + length
            datagrams.append(data[start:at])
        self._rest = data[at:]
        return datagrams
