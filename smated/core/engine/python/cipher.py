"""Seals and opens shards with AES-GCM. A shard's header is its nonce."""

from collections.abc import Iterable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from smated.core.engine.python.batch import Batch
from smated.core.wire.header import HEADER, HEADER_BYTES, MASK, MAX_DATAGRAM_BYTES, SEAL_BYTES


class Cipher:
    """For one direction of one path in one session."""

    def __init__(self, key: bytes) -> None:
        self._aead = AESGCM(key)

    def seal(
        self, kind: int, number: int, path_id: int, first: int, stamp: int, bodies: Iterable[bytes]
    ) -> Batch:
        """`first` is the first shard's counter."""
        encrypt, pack = self._aead.encrypt, HEADER.pack
        shards = []
        for counter, body in enumerate(bodies, first):
            header = pack(kind, number, path_id, counter & MASK, stamp)
            shards.append(header + encrypt(header, body, None))
        return shards

    def open(self, shards: Batch) -> tuple[Batch, Batch, int]:
        """The authentic shards, their bodies, and how many of the others were too short or too long."""
        decrypt = self._aead.decrypt
        authentic: Batch = []
        bodies: Batch = []
        misfits = 0
        for shard in shards:
            if not SEAL_BYTES <= len(shard) <= MAX_DATAGRAM_BYTES:
                misfits += 1
                continue
            try:
                bodies.append(decrypt(shard[:HEADER_BYTES], shard[HEADER_BYTES:], None))
            except InvalidTag:
                continue
            authentic.append(shard)
        return authentic, bodies, misfits
