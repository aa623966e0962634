"""Many datagrams for one system call: recvmmsg(2), which Python's socket module lacks."""

import ctypes
import mmap
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

from smated.core.engine import Batch

SLOTS = 32  # messages for each call; only the pages that they fill take memory
SLOT_BYTES = (1 << 16) + 4096  # UDP_GRO joins up to 64 KiB; the extra page spreads slots over the cache
NAME_BYTES = 32  # a sockaddr_in6, aligned
CONTROL_BYTES = socket.CMSG_SPACE(4) + socket.CMSG_SPACE(20)  # UDP_GRO and IPV6_PKTINFO
ENVELOPE_BYTES = NAME_BYTES + CONTROL_BYTES

UDP_GRO, IP_PKTINFO = 104, 8  # from <linux/udp.h> and <linux/in.h>
MAX_ENVELOPES = 8192  # that are remembered; strangers can make any number

Origin = tuple[bytes, int, bytes, int]
_CONTROL_HEADER = struct.Struct("Nii")


class _Vector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Header(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint32),
        ("vectors", ctypes.c_void_p),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    _fields_ = (("header", _Header), ("length", ctypes.c_uint32))


_MESSAGE_BYTES = ctypes.sizeof(_Message)
_STARTS = range(0, SLOTS * SLOT_BYTES, SLOT_BYTES)
_ENVELOPE = struct.Struct(f"{ENVELOPE_BYTES}s")

# PyDLL keeps the interpreter's lock through the call, which never blocks.
_recvmmsg = ctypes.PyDLL(None).recvmmsg


class Inbox:
    """Buffers that every socket shares.

    A message's envelope is its sender's address followed by its control messages, as raw bytes. A flow's
    messages have few distinct envelopes, so they are looked up instead of parsed.
    """

    def __init__(self) -> None:
        self._data = _allocate(SLOTS * SLOT_BYTES)
        self._envelopes = memoryview(_allocate(SLOTS * ENVELOPE_BYTES))
        self._blank_envelopes = memoryview(bytes(self._envelopes))
        self._vectors = (_Vector * SLOTS)()
        self._messages = (_Message * SLOTS)()
        for slot, start in enumerate(_STARTS):
            self._vectors[slot] = _Vector(_address(self._data) + start, SLOT_BYTES)
            self._messages[slot].header = self._header(slot)
        self._raw = memoryview(self._messages).cast("B")
        self._blank_raw = memoryview(bytes(self._raw))
        self._lengths = self._raw.cast("I")[_Message.length.offset // 4 :: _MESSAGE_BYTES // 4]
        self._used = 0

    def receive(self, descriptor: int, most: int) -> dict[Origin, Batch]:
        """The datagrams that are waiting, in order within each origin. Reading stops once it has `most`."""
        batches: dict[Origin, Batch] = defaultdict(list)
        data, previous = self._data, None
        while True:
            for envelope, start, length in self._receive_once(descriptor):
                if envelope != previous:
                    previous = envelope
                    origin, step = _read_envelope(*envelope)
                    datagrams = batches[origin]
                if step:
                    datagrams += _splitter(length, step).unpack_from(data, start)
                else:
                    datagrams.append(data[start : start + length])
            if self._used < SLOTS or sum(map(len, batches.values())) >= most:
                return batches

    def _receive_once(self, descriptor: int) -> Iterator[tuple[tuple[bytes], int, int]]:
        """Each waiting message's envelope, start in the buffer and length.

        An error reads as no message: it reports an ICMP packet, which anyone could have forged.
        """
        self._wipe()
        self._used = count = max(0, _recvmmsg(descriptor, self._messages, SLOTS, 0, None))
        envelopes = _ENVELOPE.iter_unpack(self._envelopes[: count * ENVELOPE_BYTES])
        return zip(envelopes, _STARTS, self._lengths, strict=False)

    def _wipe(self) -> None:
        """Undo the last call, in which the kernel shortened each header's lengths to what it used."""
        end = self._used * _MESSAGE_BYTES
        self._raw[:end] = self._blank_raw[:end]
        end = self._used * ENVELOPE_BYTES
        self._envelopes[:end] = self._blank_envelopes[:end]

    def _header(self, slot: int) -> _Header:
        envelope = _address(self._envelopes) + slot * ENVELOPE_BYTES
        vector = ctypes.addressof(self._vectors[slot])
        return _Header(envelope, NAME_BYTES, vector, 1, envelope + NAME_BYTES, CONTROL_BYTES, 0)


@lru_cache(maxsize=256)
def _splitter(length: int, step: int) -> struct.Struct:
    """Undoes UDP_GRO in one call, which is twice as fast as slicing."""
    count, rest = divmod(length, step)
    return struct.Struct(f"{step}s" * count + (f"{rest}s" if rest else ""))


@lru_cache(maxsize=MAX_ENVELOPES)
def _read_envelope(envelope: bytes) -> tuple[Origin, int]:
    """The origin, and the size of the datagrams that UDP_GRO joined, or 0."""
    control, local, interface = _control_messages(envelope), b"", 0
    is_ipv4 = struct.unpack_from("H", envelope)[0] == socket.AF_INET
    port, peer = struct.unpack_from("!2xH4s" if is_ipv4 else "!2xH4x16s", envelope)
    if info := control.get((socket.IPPROTO_IP, IP_PKTINFO)):
        interface, local = struct.unpack("i4s4x", info)
    elif info := control.get((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO)):
        local, interface = struct.unpack("16si", info)
    joined = control.get((socket.SOL_UDP, UDP_GRO))
    return (peer, port, local, interface), struct.unpack("i", joined)[0] if joined else 0


def _control_messages(envelope: bytes) -> dict[tuple[int, int], bytes]:
    """The data of an envelope's control messages, by level and type."""
    found = {}
    start = NAME_BYTES
    while start + _CONTROL_HEADER.size <= len(envelope):
        length, level, kind = _CONTROL_HEADER.unpack_from(envelope, start)
        if not length:
            break
        found[level, kind] = data = envelope[start + _CONTROL_HEADER.size : start + length]
        start += socket.CMSG_SPACE(len(data))
    return found


def _allocate(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)


def _address(buffer: mmap.mmap | memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))
