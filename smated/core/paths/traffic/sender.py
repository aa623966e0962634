"""Seals shards and lines them up for the driver."""

from collections.abc import Sequence

from smated.core.engine import Batch, size_of
from smated.core.output import Outlet, Route
from smated.core.paths.path import Path
from smated.core.session.keyring import Keyring
from smated.core.wire.header import TALLIED_AS, Kind, StampClock


class Sender:
    def __init__(self, keyring: Keyring, clock: StampClock) -> None:
        self._keyring = keyring
        self._clock = clock
        self.traffic_bytes = 0  # of data and parity, on all paths
        self._datagrams: list[tuple[Route, Batch]] = []

    def send(
        self, path: Path, kind: int, bodies: Sequence[bytes], now: float, outlet: Outlet | None = None
    ) -> Batch:
        """Returns the sealed shards."""
        session, route = self._keyring.current, path.route
        assert session and route, "only a path with keys and a route is offered shards"
        first = path.probe_counter if kind == Kind.PROBE else path.ledger.counter
        shards = session.sealers[path.id].seal(
            kind, session.number, path.id, first, self._clock.stamp(now), bodies
        )
        if outlet and not self._datagrams:
            outlet(route, shards)
        else:
            self._datagrams.append((route, shards))
        count = len(shards)
        size = size_of(shards) + count * path.overhead
        if kind == Kind.PROBE:
            path.probe_counter += count
        else:
            path.ledger.sent(count, size, kind != Kind.REPORT, now)
            if kind > Kind.POLL:
                path.carried_at = now
                self.traffic_bytes += size
        session.shards_sealed += count
        path.credit -= size
        path.tally.bytes_sent += size
        path.tally.shards_sent[TALLIED_AS[kind]] += count
        return shards

    def send_handshake(self, route: Route, datagram: bytes) -> None:
        self._datagrams.append((route, [datagram]))

    def take(self) -> list[tuple[Route, Batch]]:
        datagrams, self._datagrams = self._datagrams, []
        return datagrams
