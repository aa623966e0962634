"""Requests and dumps on pyroute2's blocking socket. Its `IPRoute` would run an event loop for each call."""

import errno
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from pyroute2 import IPRSocket, NetlinkDumpInterrupted, NetlinkError
from pyroute2.netlink import NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR
from pyroute2.netlink.marshal import Marshal

HEADER_BYTES = 16

Message = Any  # one of pyroute2's, which has no types


class _Undecoded(Marshal):  # type: ignore[misc]
    """Decoding is slow, and most of a large table is of no interest. So it is left to `codec`."""

    def parse_one_message(self, kind: int, flags: int, seq: int, data: bytes, at: int, size: int) -> Message:
        if kind == NLMSG_ERROR:
            return super().parse_one_message(kind, flags, seq, data, at, size)
        return {"header": {"type": kind, "flags": flags}, "body": data[at + HEADER_BYTES : at + size]}


class Channel:
    """Every call blocks. What the kernel refuses raises OSError, in the kernel's words if it gives any."""

    def __init__(self) -> None:
        self._rtnl = IPRSocket(ext_ack=True, strict_check=True)  # the latter has the kernel filter dumps
        self._rtnl.set_marshal(_Undecoded())
        self.socket = self._rtnl.socket

    def close(self) -> None:
        self._rtnl.close()

    def receive(self) -> Iterator[tuple[int, int, bytes]]:
        """The type, flags and body of each message in one datagram."""
        for reply in self._rtnl.get():
            raise_any(reply)
            yield reply["header"]["type"], reply["header"]["flags"], reply.get("body", b"")

    def change(self, kind: int, request: Message, flags: int = 0) -> None:
        self.ask(kind, request, flags | NLM_F_ACK)

    def ask(self, kind: int, request: Message, flags: int = 0) -> bytes:
        """The body of the one answer."""
        self._rtnl.put(request, kind, NLM_F_REQUEST | flags)
        return next(self.receive())[2]

    def dump(self, kind: int, request: Message) -> Iterator[bytes]:
        """The body of each entry. To break off, close the channel."""
        self._rtnl.put(request, kind, NLM_F_REQUEST | NLM_F_DUMP)
        while True:
            for kind, flags, body in self.receive():
                if flags & NLM_F_DUMP_INTR:
                    raise NetlinkDumpInterrupted
                if kind != NLMSG_DONE:
                    yield body
                elif code := -int.from_bytes(body[:4], sys.byteorder, signed=True):
                    raise OSError(code, os.strerror(code))
                else:
                    return


def raise_any(reply: Message) -> None:
    if error := reply["header"].get("error"):
        raise as_os_error(error)


def as_os_error(error: NetlinkError | OSError) -> OSError:
    code, words = error.args
    return OSError(code, words if words and code != errno.EPERM else os.strerror(code))


def message(kind: type, fields: Mapping[str, object], **attributes: object) -> Message:
    """Attributes are named without their prefix, in lower case. One that is None is left out."""
    made: Message = kind()
    made.update(fields)
    made["attrs"] = [(made.name2nla(name), value) for name, value in attributes.items() if value is not None]
    return made
