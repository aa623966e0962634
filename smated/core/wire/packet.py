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

# The offload header, as in <linux/virtio_net.h>: flags, segmentation, a hint of the headers' length,
# the size of a segment, where the checksum starts, and how far past that it is written.
_OFFLOAD = Struct("<BB2xHHH")
_NO_OFFLOAD = bytes(OFFLOAD_BYTES)
_NEEDS_CHECKSUM, _CHECKSUM_VALID = 1, 2
_SEGMENTS_TCP4, _SEGMENTS_TCP6, _SEGMENTS_ECN = 1, 4, 0x80
_SEGMENT_BYTES = range(8, 0xFFFF - 40)  # from Linux's TCP_MIN_GSO_SIZE, to what fits a packet
_TCP_CHECKSUM_AT = 16
_MAY_PRECEDE_TCP6 = frozenset({TCP, 0, 43, 60})  # the extension headers that Linux segments behind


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
    """Whether the frame holds all of an IP packet, behind an offload header that a TUN device could give."""
    size = len(frame) - _IP
    if size < _IPV4_BYTES:
        return False
    version = frame[_IP] >> 4
    if version == 4:
        header, length = (frame[_IP] & 0x0F) * 4, frame[_IP + 2] << 8 | frame[_IP + 3]
    elif version == 6:
        header, length = _IPV6_BYTES, (frame[_IP + 4] << 8 | frame[_IP + 5]) + _IPV6_BYTES
    else:
        return False
    if not _IPV4_BYTES <= header <= length <= size:
        return False
    return frame.startswith(_NO_OFFLOAD) or _is_sound_offload(frame, header, length)


def _is_sound_offload(frame: bytes, header: int, length: int) -> bool:
    """A kernel writes a checksum where it is told to: even over an address that has passed its check."""
    flags, segments, segment_bytes, start, offset = _OFFLOAD.unpack_from(frame)
    is_partial = flags == _NEEDS_CHECKSUM
    if flags > _CHECKSUM_VALID or (is_partial and not header <= start <= length - offset - 2):
        return False
    if not segments:
        return True
    if frame[_IP] >> 4 == 4:
        is_tcp = segments & ~_SEGMENTS_ECN == _SEGMENTS_TCP4 and frame[_IP + 9] == TCP
    else:
        is_tcp = segments & ~_SEGMENTS_ECN == _SEGMENTS_TCP6 and frame[_IP + 6] in _MAY_PRECEDE_TCP6
    return is_tcp and segment_bytes in _SEGMENT_BYTES and (not is_partial or offset == _TCP_CHECKSUM_AT)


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
