"""A netlink socket, and the framing that all its protocols share. See netlink(7).

message:    length:4  type:2  flags:2  sequence:4  port:4  | the type's fixed header | attributes
attribute:  length:2  type:2  | value, padded to 4 bytes
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator

# From <linux/netlink.h>.
SOL_NETLINK, NETLINK_CAP_ACK, NETLINK_EXT_ACK, NETLINK_GET_STRICT_CHK = 270, 10, 11, 12
NLMSG_ERROR, NLMSG_DONE, NLMSGERR_ATTR_MSG = 2, 3, 1
NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP_INTR, NLM_F_DUMP = 0x1, 0x4, 0x10, 0x300
NLM_F_EXCL, NLM_F_CREATE, NLM_F_APPEND = 0x200, 0x400, 0x800
NLA_F_NESTED, NLA_TYPE_MASK = 0x8000, 0x3FFF

READ_BYTES = 1 << 16  # the kernel sends a dump in parts of up to 32 KiB

HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_CODE = struct.Struct("=i")

Request = tuple[int, int, bytes]  # type, flags, body


class Interrupted(Exception):
    """Something changed during a dump, which may therefore lack an entry."""


class Channel:
    """Every call blocks. What the kernel refuses raises OSError, in the kernel's words if it gives any."""

    def __init__(self, protocol: int) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.bind((0, 0))
        for option in (NETLINK_CAP_ACK, NETLINK_EXT_ACK, NETLINK_GET_STRICT_CHK):  # the last filters dumps
            with contextlib.suppress(OSError):
                self.socket.setsockopt(SOL_NETLINK, option, 1)
        self._sequence = 0

    def close(self) -> None:
        self.socket.close()

    def request(self, *requests: Request) -> None:
        """Send these together. The kernel has acted, and has queued any refusal, when `send` returns."""
        self._send(*requests)
        refusals = []
        with contextlib.suppress(BlockingIOError):
            while reply := self.socket.recv(READ_BYTES, socket.MSG_DONTWAIT):
                _, kind, _, sequence, _ = HEADER.unpack_from(reply)
                if (kind, sequence) == (NLMSG_ERROR, self._sequence):
                    refusals.append(reply[HEADER.size :])
        for refusal in refusals:
            _raise_any(refusal)

    def ask(self, kind: int, body: bytes) -> bytes:
        """The body of the one answer."""
        self._send((kind, 0, body))
        answer = self.socket.recv(READ_BYTES)
        if HEADER.unpack_from(answer)[1] == NLMSG_ERROR:
            _raise_any(answer[HEADER.size :])
        return answer[HEADER.size :]

    def dump(self, kind: int, body: bytes) -> Iterator[bytes]:
        """The body of each entry. To break off, close the channel."""
        self._send((kind, NLM_F_DUMP, body))
        seen_flags = 0
        while True:
            part, at = self.socket.recv(READ_BYTES), 0
            while at < len(part):
                length, kind, flags, _, _ = HEADER.unpack_from(part, at)
                entry = part[at + 16 : at + length]
                at += length + 3 & ~3
                seen_flags |= flags
                if kind > NLMSG_DONE:
                    yield entry
                    continue
                _raise_any(entry)
                if seen_flags & NLM_F_DUMP_INTR:
                    raise Interrupted
                return

    def _send(self, *requests: Request) -> None:
        self._sequence = (self._sequence + 1) % (1 << 32)
        self.socket.send(
            b"".join(
                HEADER.pack(HEADER.size + len(body), kind, flags | NLM_F_REQUEST, self._sequence, 0) + body
                for kind, flags, body in requests
            )
        )


def _raise_any(status: bytes) -> None:
    if code := -_CODE.unpack_from(status)[0]:
        words = attributes(status, _CODE.size + HEADER.size).get(NLMSGERR_ATTR_MSG)
        raise OSError(code, text(words) if words and code != errno.EPERM else os.strerror(code))


def attribute(kind: int, value: bytes | str | None) -> bytes:
    """None is left out."""
    if value is None:
        return b""
    if isinstance(value, str):
        value = os.fsencode(value) + b"\0"
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def nested(kind: int, *parts: bytes) -> bytes:
    return attribute(kind | NLA_F_NESTED, b"".join(parts))


def attributes(body: bytes, at: int = 0) -> dict[int, bytes]:
    found = {}
    while at + _ATTRIBUTE.size <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, at)
        found[kind & NLA_TYPE_MASK] = body[at + _ATTRIBUTE.size : at + length]
        at += max(length + 3 & ~3, _ATTRIBUTE.size)
    return found


def text(value: bytes) -> str:
    return os.fsdecode(value.rstrip(b"\0"))
