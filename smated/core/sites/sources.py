"""The addresses that a site may send from."""

from collections.abc import Iterable
from ipaddress import ip_network

from smated.core.engine import SourceRanges
from smated.core.settings import Network

# A device with no address yet reports its multicast groups from the last of these (RFC 3590).
LINK_LOCAL = tuple(map(ip_network, ("169.254.0.0/16", "fe80::/10", "::/128")))


def source_filter(networks: Iterable[Network]) -> SourceRanges:
    allowed = [*networks, *LINK_LOCAL]
    return SourceRanges(*(_edges(each for each in allowed if each.version == version) for version in (4, 6)))


def _edges(networks: Iterable[Network]) -> list[bytes]:
    """The ends of each range, in order. An address is inside if an odd number are not above it."""
    edges: list[bytes] = []
    for first, last in sorted((each[0].packed, each[-1].packed) for each in networks):
        end = last + b"\0"  # sorts just after the last address, even the highest
        if edges and first < edges[-1]:
            edges[-1] = max(edges[-1], end)
        else:
            edges += first, end
    return edges
