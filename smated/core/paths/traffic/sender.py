"""Seals shards and lines them up for the driver."""

from collections.abc import Sequence

from smated.core.engine import Batch, size_of
from smated.core.output import Route, Singly
from smated.core.paths.path import Path
from smated.core.session.keyring import Keyring
from smated.core.wire.header import TALLIED_AS, Kind, StampClock


class Sender:
    def __init__(self, keyring: Keyring, clock: StampClock) -> None:
        self._keyring = keyring
        self._clock = clock
        self.traffic_bytes = 0  # of data and parity, on all paths
        self.is_lent = False  # the paths' counters are with the fast path
        self._datagrams: list[tuple[Route, Batch | Singly]] = []

    def send(self, path: Path, kind: int, bodies: Sequence[bytes], now: float) -> Batch:
        """Returns the sealed shards."""
        shards, size = self._send(path, kind, path.ledger.counter, bodies, path.offload.batches, now)
        count = len(shards)
        path.ledger.sent(count, size, kind != Kind.REPORT, now)
        if count > 1 and not path.is_stream:
            path.offload.note_batch(count, size - count * path.overhead, path.ledger.counter)
        if kind > Kind.POLL:
            path.carried_at = now
            self.traffic_bytes += size
        return shards

    def send_probes(self, path: Path, bodies: Sequence[bytes], as_batch: bool, now: float) -> None:
        self._send(path, Kind.PROBE, path.probe_counter, bodies, as_batch, now)
        path.probe_counter += len(bodies)

    def _send(
        self, path: Path, kind: int, first: int, bodies: Sequence[bytes], as_batch: bool, now: float
    ) -> tuple[Batch, int]:
        """Returns the sealed shards, and their bytes with headers."""
        session, route = self._keyring.current, path.route
        assert session and route, "only a path with keys and a route is offered shards"
        if self.is_lent:  # no assert, which could be optimised away
            raise RuntimeError("the fast path has the counters, so a nonce might be used twice")
        shards = session.sealers[path.id].seal(
            kind, session.number, path.id, first, self._clock.stamp(now), bodies
        )
        count = len(shards)
        self._datagrams.append((route, shards if as_batch or count == 1 else Singly(shards)))
        size = size_of(shards) + count * path.overhead
        session.shards_sealed += count
        path.credit -= size
        path.tally.bytes_sent += size
        path.tally.shards_sent[TALLIED_AS[kind]] += count
        return shards, size

    def send_handshake(self, route: Route, datagram: bytes) -> None:
        self._datagrams.append((route, [datagram]))

    def take(self) -> list[tuple[Route, Batch | Singly]]:
        datagrams, self._datagrams = self._datagrams, []
        return datagrams
