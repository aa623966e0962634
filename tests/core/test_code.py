"""The field and the erasure code, against galois."""

import itertools
import random

import galois
import numpy as np
import pytest

from smated.core.settings import MAX_PATHS, MAX_PROTECT
from smated.core.wire import code, parity


@pytest.fixture(scope="module")
def field():
    return galois.GF(
        2**8, irreducible_poly=0x11D, primitive_element=2, verify=False, compile="python-calculate"
    )


def test_every_product_and_inverse(field):
    values = field(np.arange(256))
    assert np.multiply.outer(values, values).tolist() == [
        [code.multiply(a, b) for b in range(256)] for a in range(256)
    ]
    assert (values[1:] ** -1).tolist() == [code.inverse(a) for a in range(1, 256)]


@pytest.mark.parametrize("protect", range(1, MAX_PROTECT + 1))
def test_every_erasure_pattern_of_the_widest_round(field, protect):
    """A narrower round is this one with zeros for some of its shards."""
    width = MAX_PATHS - protect
    blocks = [random.Random(position).randbytes(24) for position in range(width)]
    matrix = field(2) ** np.outer(range(protect), range(width))
    rows = [bytes(row.tolist()) for row in matrix @ field([list(block) for block in blocks])]
    assert [code.encode(row, blocks) for row in range(protect)] == rows
    for count in range(1, protect + 1):
        for erased in itertools.combinations(range(MAX_PATHS), count):
            data = [None if position in erased else block for position, block in enumerate(blocks)]
            kept = {row: block for row, block in enumerate(rows) if width + row not in erased}
            assert code.decode(data, kept) == [blocks[position] for position in erased if position < width]


def test_the_first_row_is_xor():
    assert code.encode(0, [b"\x0f\xf0", b"\x01\x10", b"\xff\x00"]) == b"\xf1\xe0"


def test_each_round_of_a_block_is_as_long_as_its_own_longest_shard():
    short, long = bytes(range(40)), bytes(range(100, 200))
    (bodies,) = parity.build([[long, short], [short, short]], rows=1)
    assert [parity.read(body, 2)[1] for body in bodies] == [(100, 40), (40, 40)]
    assert parity.read(bodies[1], 2)[2] == bytes(40)
