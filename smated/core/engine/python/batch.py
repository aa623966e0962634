"""Batches of frames, bodies, shards or datagrams.

The compiled engine's batch is no list. It has `len`, iteration, `batch[i]`, `batch[i] = item`, `batch[i:j]`,
`del batch[i:j]` and `+=`, and makes an object only of an item that is looked at. What takes a batch also
takes a list of bytes.
"""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from smated.core.wire.header import PREFIX

Batch = list[bytes]

_PREFIX_OF = itemgetter(PREFIX)


def size_of(batch: Iterable[bytes]) -> int:
    return sum(map(len, batch))


def runs(datagrams: Iterable[bytes]) -> list[tuple[bytes, Batch]]:
    """Neighbours that share a prefix, and so a kind, a session and a path."""
    return [(prefix, list(run)) for prefix, run in groupby(datagrams, _PREFIX_OF)]
