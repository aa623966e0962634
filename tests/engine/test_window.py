"""Each engine's replay window, held to what it promises and not only to the other engine."""

import random

import pytest

from smated.core.engine import python
from smated.core.wire.header import FIRST_NUMBER, HEADER, MASK, Kind, counter_of
from tests.engine.twins import engines

REACH = 4096  # skipped counters that may still arrive


class Path:
    """Counts from 0, which is 1,000 short of the wrap on the wire."""

    def __init__(self, engine):
        self._batch, self.window = engine.Batch, engine.Window()

    def admit(self, *numbers):
        """Those that pass. Each shard's stamp and body are its number."""
        shards = self._batch([HEADER.pack(Kind.BARE, 0, 0, FIRST_NUMBER + n & MASK, n) for n in numbers])
        bodies = self._batch([n.to_bytes(4) for n in numbers])
        stamp, self.gaps = self.window.admit(shards, bodies)
        passed = [counter_of(shard) - FIRST_NUMBER & MASK for shard in shards]
        assert [*map(int.from_bytes, bodies)] == passed and stamp == max(passed, default=0)
        return passed


@pytest.fixture(params=["python", "native"])
def path(request):
    return Path(python if request.param == "python" else engines().objects[1])


def test_each_shard_passes_exactly_once_however_late_or_often_it_comes(path):
    chance = random.Random(1)
    copies = [number for number in range(3000) for _ in range(chance.randint(1, 3))]
    copies.sort(key=lambda number: number + chance.choice([0, 0, 5, 900]))
    batches = [copies[at : at + 7] for at in range(0, len(copies), 7)]
    assert [number for each in batches for number in path.admit(*each)] == [*dict.fromkeys(copies)]


def test_a_run_in_order_cannot_be_replayed_whole_or_in_part(path):
    assert path.admit(0, 1, 2, 3) == [0, 1, 2, 3]
    assert path.admit(0, 1, 2, 3) == path.admit(3) == []
    assert path.admit(3, 4) == [4]
    assert path.admit(5, 5, 7) == [5, 7]
    assert path.gaps == [(FIRST_NUMBER + 6, 1)]


def test_only_the_last_of_a_long_gap_may_still_arrive(path):
    newest = 1 << 30
    path.admit(newest)
    assert path.admit(0, newest - REACH - 1, newest - REACH, newest - 1) == [newest - REACH, newest - 1]


def test_many_gaps_are_kept_within_a_bound_and_the_newest_last(path):
    path.admit(*range(1, 6 * REACH, 2))
    late = path.admit(*range(0, 6 * REACH, 2))
    assert REACH <= len(late) <= 2 * REACH
    assert late == [*range(0, 6 * REACH, 2)][-len(late) :]


def test_a_gap_that_is_forgotten_stays_shut(path):
    path.admit(9)
    path.window.forget(FIRST_NUMBER + 4)
    assert path.admit(3, 4, 5, 6) == [5, 6]
