"""Measures a slow path with padding, so that no flow has to suffer it to find out whether it helps."""

import math
from collections.abc import Iterable

from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.wire.control import padding
from smated.core.wire.header import SEAL_BYTES, Kind

_SECONDS = 2.0  # at most, plus the round trips that the estimate needs to grow
_ROUND_TRIPS = 8
_REST_SECONDS = 20.0
_MAX_SHARDS = 44


class Survey:
    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._ends: dict[Path, float] = {}

    def load(self, paths: Iterable[Path], now: float) -> None:
        for path in paths:
            if now > self._ends.get(path, -math.inf) + _REST_SECONDS:
                self._ends[path] = now + _SECONDS + _ROUND_TRIPS * path.ledger.round_trip
            count = min(math.ceil(path.room / path.max_datagram), _MAX_SHARDS)
            if now < self._ends[path] and count > 0:
                self._sender.send(path, Kind.POLL, [padding(path.max_datagram - SEAL_BYTES)] * count, now)
                path.rate.limited_at = now
