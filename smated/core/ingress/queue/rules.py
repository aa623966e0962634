"""Finds the first class that a flow matches, in a time that does not grow with the classes or their lists.

A set of classes is an integer with a bit for each. Every field of a flow is looked up once, for the classes
that it satisfies, and those sets are intersected.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from operator import xor

from smated.core.settings import Network, TrafficClass
from smated.core.wire.packet import Flow

_Range = tuple[int, int]  # inclusive
_IPV6_START = 1 << 32  # IPv6's addresses are numbered after IPv4's


class _Criterion:
    """The classes that each number satisfies, given each class's ranges. Without any, all numbers do."""

    def __init__(self, ranges_by_class: Iterable[Sequence[_Range]]) -> None:
        self._unconcerned = 0
        changes: list[tuple[int, int]] = []
        for position, ranges in enumerate(ranges_by_class):
            bit = 1 << position
            changes += [(edge, bit) for edge in _edges(ranges)]
            if not ranges:
                self._unconcerned |= bit
        changes.sort()
        self._edges = [edge for edge, _ in changes]
        self._classes = list(accumulate((bit for _, bit in changes), xor, initial=0))

    def satisfied_by(self, *numbers: int) -> int:
        classes = self._unconcerned
        for number in numbers:
            classes |= self._classes[bisect_right(self._edges, number)]
        return classes


class Rules:
    def __init__(self, classes: Sequence[TrafficClass]) -> None:
        self._dscp = _Criterion([(dscp, dscp) for dscp in each.dscp] for each in classes)
        self._protocols = _Criterion([(number, number) for number in each.protocols] for each in classes)
        self._ports = _Criterion(each.ports for each in classes)
        self._networks = _Criterion([*map(_range_of, each.networks)] for each in classes)

    def first_match(self, flow: Flow) -> int | None:
        """The position of the class."""
        classes = (
            self._dscp.satisfied_by(flow.dscp)
            & self._protocols.satisfied_by(flow.protocol)
            & self._ports.satisfied_by(*flow.ports)
            & self._networks.satisfied_by(_number_of(flow.source), _number_of(flow.destination))
        )
        return (classes & -classes).bit_length() - 1 if classes else None


def _edges(ranges: Sequence[_Range]) -> Iterator[int]:
    """The numbers at which the union of the ranges begins and ends."""
    covered = 0  # all below this
    for low, high in sorted(ranges):
        if (start := max(low, covered)) <= high:
            covered = high + 1
            yield from (start, covered)


def _number_of(address: bytes) -> int:
    return int.from_bytes(address) + (0 if len(address) == 4 else _IPV6_START)


def _range_of(network: Network) -> _Range:
    first = _number_of(network.network_address.packed)
    return first, first + (1 << network.max_prefixlen - network.prefixlen) - 1
