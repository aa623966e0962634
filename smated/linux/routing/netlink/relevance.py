"""Picks the few routes that matter out of a large table: ours, the kernel's, default ones and a hub's.

The same test exists twice. Python applies it to a dump, and the kernel to its news of changes, so that a
routing daemon's churn never wakes us. Both rely on the kernel putting a route's table first and its
destination second.
"""

import contextlib
import ctypes
import socket
import struct
from collections.abc import Callable, Collection

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE, rt_type

from smated.config.model import Address
from smated.linux.routing.host import SWITCH_TABLES
from smated.linux.routing.netlink.channel import HEADER_BYTES
from smated.linux.routing.netlink.codec import FAMILIES, KERNEL_PROTOCOL, PROTOCOL

PROTOCOLS = (PROTOCOL, KERNEL_PROTOCOL)

# Offsets in the body of a route's message.
FAMILY_AT, LENGTH_AT, PROTOCOL_AT, KIND_AT, TABLE_AT, DESTINATION_AT = 0, 1, 5, 7, 16, 24
TYPE_AT = 4  # in its header

# From <asm-generic/socket.h> and <linux/bpf_common.h>. A is the accumulator, X the index, M the memory.
SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27
LOAD_WORD, LOAD_HALF, LOAD_BYTE, LOAD_CONSTANT, LOAD_X_FROM_M, STORE = 0x20, 0x28, 0x30, 0x00, 0x61, 0x02
SUBTRACT, XOR, AND_X, SHIFT_RIGHT_BY_X, COPY_TO_X = 0x14, 0xA4, 0x5C, 0x7C, 0x07
IF_EQUAL, IF_ABOVE, RETURN, JUMP = 0x15, 0x25, 0x06, 0x05
ONES = 0xFFFFFFFF

Instruction = tuple[int, int, int, int]  # operation, how many to skip if true, and if false, operand
_PASS, _DROP = (RETURN, 0, 0, ONES), (RETURN, 0, 0, 0)


def is_ours(route: bytes) -> bool:
    return route[PROTOCOL_AT] == PROTOCOL and route[KIND_AT] == rt_type["unicast"]


def is_of_a_switch(route: bytes) -> bool:
    table: int = struct.unpack_from("=I", route, TABLE_AT)[0]
    return (route[PROTOCOL_AT], route[KIND_AT]) == (
        KERNEL_PROTOCOL,
        rt_type["blackhole"],
    ) and table in SWITCH_TABLES


def route_test(version: int, targets: Collection[Address]) -> Callable[[bytes], bool]:
    bits = 32 if version == 4 else 128
    end = DESTINATION_AT + bits // 8
    covering = {
        (length, (int(target) >> bits - length << bits - length).to_bytes(bits // 8))
        for target in targets
        if target.version == version
        for length in range(1, bits + 1)
    }

    def matters(body: bytes) -> bool:
        if body[KIND_AT] != rt_type["unicast"]:
            return is_of_a_switch(body)
        length = body[LENGTH_AT]
        return not length or body[PROTOCOL_AT] in PROTOCOLS or (length, body[DESTINATION_AT:end]) in covering

    return matters


def filter_news(listener: socket.socket, targets: Collection[Address]) -> None:
    """If the kernel refuses the program, as for its size, all news passes."""
    program = _program(targets)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    try:
        pointer = struct.pack("HP", len(program), ctypes.addressof(code))
        listener.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, pointer)
    except OSError:
        with contextlib.suppress(OSError):
            listener.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)


def _program(targets: Collection[Address]) -> list[Instruction]:
    program = [
        (LOAD_HALF, 0, 0, TYPE_AT),
        (IF_EQUAL, 2, 0, socket.htons(RTM_NEWROUTE)),
        (IF_EQUAL, 1, 0, socket.htons(RTM_DELROUTE)),
        _PASS,
    ]
    for offset, value in ((LENGTH_AT, 0), *((PROTOCOL_AT, each) for each in PROTOCOLS)):
        program += [(LOAD_BYTE, 0, 0, HEADER_BYTES + offset), (IF_EQUAL, 0, 1, value), _PASS]
    for word in range(4):
        program += _store_mask(word)
    for target in targets:
        program += _pass_if_covered(target)
    return [*program, _DROP]


def _store_mask(word: int) -> list[Instruction]:
    """Put this word of the route's netmask into M[word]."""
    return [
        (LOAD_BYTE, 0, 0, HEADER_BYTES + LENGTH_AT),
        (IF_ABOVE, 0, 2, 32 * word + 31),
        (LOAD_CONSTANT, 0, 0, ONES),
        (JUMP, 0, 0, 8),
        (IF_ABOVE, 2, 0, 32 * word),
        (LOAD_CONSTANT, 0, 0, 0),
        (JUMP, 0, 0, 5),
        (SUBTRACT, 0, 0, 32 * word),
        (COPY_TO_X, 0, 0, 0),
        (LOAD_CONSTANT, 0, 0, ONES),
        (SHIFT_RIGHT_BY_X, 0, 0, 0),
        (XOR, 0, 0, ONES),
        (STORE, 0, 0, word),
    ]


def _pass_if_covered(target: Address) -> list[Instruction]:
    """Built from its end, so that each mismatch can skip all that follows."""
    rest = [_PASS]
    for word, (value,) in enumerate(struct.iter_unpack("!I", target.packed)):
        rest = [
            (LOAD_WORD, 0, 0, HEADER_BYTES + DESTINATION_AT + 4 * word),
            (XOR, 0, 0, value),
            (LOAD_X_FROM_M, 0, 0, word),
            (AND_X, 0, 0, 0),
            (IF_EQUAL, 0, len(rest), 0),
            *rest,
        ]
    family = FAMILIES[target.version]
    return [(LOAD_BYTE, 0, 0, HEADER_BYTES + FAMILY_AT), (IF_EQUAL, 0, len(rest), family), *rest]
