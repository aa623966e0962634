"""Frames: a little-endian virtio_net_hdr, then an IPv4 or IPv6 packet."""

from struct import Struct
from typing import NamedTuple

OFFLOAD_BYTES = 10
TCP, UDP, DCCP, SCTP, UDP_LITE = 6, 17, 33, 132, 136

_IP = OFFLOAD_BYTES
_IPV4_BYTES, _IPV6_BYTES = 20, 40
_HAS_PORTS = frozenset({TCP, UDP, DCCP, SCTP, UDP_LITE})
_FRAGMENT, _AUTHENTICATION = 44, 51
_OPTION_HEADERS = frozenset({0, 43, 60, 135, 139, 140})  # RFC 8200, section 4; RFC 7045
_MAX_EXTENSIONS = 8
_PORTS = Struct("!HH")
_CONGESTION_EXPERIENCED = 3


class Flow(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    ports: tuple[int, ...]  # both or none
    dscp: int
    fragment_id: bytes = b""  # shared by the fragments of one packet
    later_fragment: bool = False
    plain: bool = False  # ports follow a fixed-size IP header


def parse(frame: bytes) -> Flow | None:
    """None if the frame does not hold an IP header."""
    if len(frame) < _IP + _IPV4_BYTES:
        return None
    version = frame[_IP] >> 4
    if version == 4:
        return _parse_ipv4(frame)
    return _parse_ipv6(frame) if version == 6 and len(frame) >= _IP + _IPV6_BYTES else None


def _parse_ipv4(frame: bytes) -> Flow | None:
    header = frame[_IP : _IP + _IPV4_BYTES]
    length = (header[0] & 0x0F) * 4
    if length < _IPV4_BYTES:
        return None
    fragment = (header[6] & 0x3F) << 8 | header[7]
    later = bool(fragment & 0x1FFF)
    ports = () if later else _ports(frame, _IP + length, header[9])
    identity = header[4:6] + header[9:10] if fragment else b""
    plain = bool(ports) and length == _IPV4_BYTES and not fragment
    return Flow(header[12:16], header[16:20], header[9], ports, header[1] >> 2, identity, later, plain)


def _parse_ipv6(frame: bytes) -> Flow:
    header = frame[_IP : _IP + _IPV6_BYTES]
    protocol, at, identity, later = header[6], _IP + _IPV6_BYTES, b"", False
    for _ in range(_MAX_EXTENSIONS):
        if later or at + 8 > len(frame):
            break
        if protocol == _FRAGMENT:
            identity, later, length = frame[at + 4 : at + 8], bool(frame[at + 2] or frame[at + 3] & 0xF8), 8
        elif protocol == _AUTHENTICATION:
            length = (frame[at + 1] + 2) * 4
        elif protocol in _OPTION_HEADERS:
            length = (frame[at + 1] + 1) * 8
        else:
            break
        protocol, at = frame[at], at + length
    ports = () if later else _ports(frame, at, protocol)
    dscp = (header[0] & 0x0F) << 2 | header[1] >> 6
    plain = bool(ports) and at == _IP + _IPV6_BYTES
    return Flow(header[8:24], header[24:40], protocol, ports, dscp, identity, later, plain)


def _ports(frame: bytes, at: int, protocol: int) -> tuple[int, ...]:
    return _PORTS.unpack_from(frame, at) if protocol in _HAS_PORTS and at + 4 <= len(frame) else ()


def is_whole(frame: bytes) -> bool:
    """Whether the frame holds all of an IP packet. The kernel checks the rest."""
    size = len(frame) - _IP
    if size < _IPV4_BYTES:
        return False
    version = frame[_IP] >> 4
    if version == 4:
        return _IPV4_BYTES <= frame[_IP + 2] << 8 | frame[_IP + 3] <= size
    return version == 6 and (frame[_IP + 4] << 8 | frame[_IP + 5]) + _IPV6_BYTES <= size


def mark_congestion(frame: bytes) -> bytes | None:
    """The frame with ECN's mark set (RFC 3168), or None if its sender does not understand marks."""
    is_ipv4 = frame[_IP] >> 4 == 4
    bits = _CONGESTION_EXPERIENCED if is_ipv4 else _CONGESTION_EXPERIENCED << 4
    if not frame[_IP + 1] & bits:
        return None
    marked = bytearray(frame)
    marked[_IP + 1] |= bits
    if is_ipv4:
        checksum = slice(_IP + 10, _IP + 12)
        total = (~int.from_bytes(frame[checksum]) & 0xFFFF) + marked[_IP + 1] - frame[_IP + 1]  # RFC 1624
        marked[checksum] = (~((total & 0xFFFF) + (total >> 16)) & 0xFFFF).to_bytes(2)
    return bytes(marked)
