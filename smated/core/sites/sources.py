"""The addresses that a site may send from."""

from bisect import bisect_right
from collections.abc import Iterable
from ipaddress import ip_network

from smated.core.engine import Batch
from smated.core.settings import Network
from smated.core.wire.packet import OFFLOAD_BYTES

# A device with no address yet reports its multicast groups from the last of these (RFC 3590).
LINK_LOCAL = tuple(map(ip_network, ("169.254.0.0/16", "fe80::/10", "::/128")))

_IPV4_SOURCE = slice(OFFLOAD_BYTES + 12, OFFLOAD_BYTES + 16)
_IPV6_SOURCE = slice(OFFLOAD_BYTES + 8, OFFLOAD_BYTES + 24)


class SourceFilter:
    def __init__(self, networks: Iterable[Network]) -> None:
        allowed = [*networks, *LINK_LOCAL]
        self._ipv4 = _edges(each for each in allowed if each.version == 4)
        self._ipv6 = _edges(each for each in allowed if each.version == 6)

    def keep(self, frames: Batch) -> Batch:
        """Those from an allowed address. Each must hold a whole IP header, as the egress makes sure."""
        ipv4, ipv6 = self._ipv4, self._ipv6
        return [
            frame
            for frame in frames
            if (
                bisect_right(ipv4, frame[_IPV4_SOURCE])
                if frame[OFFLOAD_BYTES] >> 4 == 4
                else bisect_right(ipv6, frame[_IPV6_SOURCE])
            )
            % 2
        ]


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
