"""Seals and opens shards with AES-GCM. A shard's header is its nonce."""

from collections.abc import Iterable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from smated.core.engine.python.batch import Batch
from smated.core.wire.header import HEADER, HEADER_BYTES, MASK, SEAL_BYTES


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
        """The authentic shards, their bodies, and how many of the others were too short to be shards."""
        decrypt = self._aead.decrypt
        bodies: Batch = []
        forged: set[int] = set()
        for shard in shards:
            try:
                bodies.append(decrypt(shard[:HEADER_BYTES], shard[HEADER_BYTES:], None))
            except (InvalidTag, ValueError):  # the latter for a header cut short
                forged.add(len(bodies) + len(forged))
        if not forged:
            return shards, bodies, 0
        authentic = [shard for index, shard in enumerate(shards) if index not in forged]
        return authentic, bodies, sum(len(shards[index]) < SEAL_BYTES for index in forged)
