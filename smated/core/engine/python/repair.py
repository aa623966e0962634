"""Keeps recent data shards, and rebuilds missing ones from parity."""

from collections import deque
from operator import itemgetter

from smated.core.drops import Drop, Drops, Malformed
from smated.core.engine.python.batch import Batch, size_of
from smated.core.wire import code, parity
from smated.core.wire.header import NAME, NAME_BYTES

_NAME_OF = itemgetter(NAME)
_MAX_SHARDS = 16384
_MAX_ROUNDS = 8192
_ENTRY_COST_BYTES = 150  # what Python adds to each shard and row

_Names = tuple[bytes, ...]


class _Round:
    """One that parity found incomplete."""

    __slots__ = ("came", "lengths", "rows")

    def __init__(self, lengths: tuple[int, ...], came: float) -> None:
        self.lengths = lengths
        self.came = came
        self.rows: dict[int, bytes] = {}


class Repairer:
    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._shards: dict[bytes, bytes | None] = {}  # sealed, by name; None once its round is whole
        self._batches: deque[tuple[float, list[bytes]]] = deque()
        self._rounds: dict[_Names, _Round] = {}  # the oldest first
        self._awaited: dict[bytes, _Names] = {}
        self._parity: list[bytes] = []  # bodies, unread until the data that came with them is in
        self._changed: dict[_Names, None] = {}  # rounds worth another try

    def add_data(self, shards: Batch, now: float) -> None:
        names = [*map(_NAME_OF, shards)]
        self._shards.update(zip(names, shards, strict=True))
        self._batches.append((now, names))
        if self._awaited:
            for name in names:
                if members := self._awaited.pop(name, None):
                    self._changed[members] = None
        while len(self._shards) > _MAX_SHARDS:
            self._forget_batch()

    def add_parity(self, bodies: Batch) -> None:
        self._parity += bodies

    def _read_parity(self, now: float) -> None:
        has, bodies, self._parity = self._shards.__contains__, self._parity, []
        whole: list[bytes] = []
        for body in bodies:
            read_names = parity.READ_NAMES[body[0]] if body else None
            if read_names is None or len(body) <= ((body[0] & 0x0F) + 1) * NAME_BYTES:
                self._drops[Drop.MALFORMED_PARITY] += 1
            elif all(map(has, names := read_names(body))):
                whole += names
                if self._rounds and names in self._rounds:
                    self._forget_round(names)
            else:
                try:
                    self._park(names, body, now)
                except Malformed:
                    self._drops[Drop.MALFORMED_PARITY] += 1
        self._shards.update(dict.fromkeys(whole))  # memory freed now is still in the cache for the next batch

    def _park(self, names: _Names, body: bytes, now: float) -> None:
        row, lengths, combined = parity.read(body, len(names))
        if names not in self._rounds:
            if len(self._rounds) >= _MAX_ROUNDS:
                self._forget_round(next(iter(self._rounds)))
            self._rounds[names] = _Round(lengths, now)
            for name in names:
                if name not in self._shards:
                    self._awaited[name] = names
        elif lengths != self._rounds[names].lengths:
            raise Malformed("two parity shards disagree about their round")
        self._rounds[names].rows[row] = combined
        self._changed[names] = None

    def repair(self, now: float) -> Batch:
        """The sealed shards that can be rebuilt now, sorted. Their own tags will vouch for them."""
        if not (self._parity or self._changed):
            return []
        self._read_parity(now)
        rebuilt = []
        changed, self._changed = self._changed, {}
        for names in changed:
            if (round := self._rounds.get(names)) is None:
                continue
            shards = list(map(self._shards.get, names))
            missing = shards.count(None)
            if missing > len(round.rows):
                continue
            self._forget_round(names)
            if missing:
                size = max(round.lengths)
                blocks = code.decode(
                    [shard and shard[:size].ljust(size, b"\0") for shard in shards], round.rows
                )
                lengths = [
                    length for shard, length in zip(shards, round.lengths, strict=True) if shard is None
                ]
                rebuilt += [block[:length] for block, length in zip(blocks, lengths, strict=True)]
        return sorted(rebuilt)

    def memory(self) -> int:
        """An estimate, in bytes."""
        rows = [row for round in self._rounds.values() for row in round.rows.values()]
        return size_of([*filter(None, self._shards.values()), *rows]) + _ENTRY_COST_BYTES * (
            len(self._shards) + len(rows)
        )

    def expire(self, before: float) -> None:
        while self._batches and self._batches[0][0] < before:
            self._forget_batch()
        while self._rounds and self._rounds[names := next(iter(self._rounds))].came < before:
            self._forget_round(names)

    def _forget_batch(self) -> None:
        forget = self._shards.pop
        for name in self._batches.popleft()[1]:
            forget(name, None)

    def _forget_round(self, names: _Names) -> None:
        del self._rounds[names]
        for name in names:
            self._awaited.pop(name, None)
