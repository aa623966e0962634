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

# From <asm-generic/socket.h> and <linux/bpf_common.h>. X is the index register.
SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27
LOAD_WORD, LOAD_HALF, LOAD_BYTE, LOAD_CONSTANT, COPY_TO_X = 0x20, 0x28, 0x30, 0x00, 0x07
ADD, NEGATE, XOR, SHIFT_RIGHT_BY_X, IF_EQUAL, IF_ABOVE, RETURN = 0x04, 0x84, 0xA4, 0x7C, 0x15, 0x25, 0x06

Instruction = tuple[int, int, int, int]  # operation, how many to skip if true, and if false, operand
_PASS, _DROP = (RETURN, 0, 0, 0xFFFFFFFF), (RETURN, 0, 0, 0)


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
    for target in targets:
        program += _pass_if_covered(target)
    return [*program, _DROP]


def _pass_if_covered(target: Address) -> list[Instruction]:
    """Compares a word at a time. It is built from its end, so that each step can skip what follows."""
    rest = [_PASS]
    for word, (value,) in enumerate(struct.iter_unpack("!I", target.packed)):
        end = 32 * word + 32
        compare = [
            (IF_ABOVE, 0, 1, end),
            (LOAD_CONSTANT, 0, 0, end),
            (NEGATE, 0, 0, 0),
            (ADD, 0, 0, end),
            (COPY_TO_X, 0, 0, 0),  # how many of the word's bits lie beyond the prefix
            (LOAD_WORD, 0, 0, HEADER_BYTES + DESTINATION_AT + 4 * word),
            (XOR, 0, 0, value),
            (SHIFT_RIGHT_BY_X, 0, 0, 0),
            (IF_EQUAL, 0, len(rest), 0),
        ]
        length = (LOAD_BYTE, 0, 0, HEADER_BYTES + LENGTH_AT)
        rest = [length, (IF_ABOVE, 0, len(compare), 32 * word), *compare, *rest]
    return [
        (LOAD_BYTE, 0, 0, HEADER_BYTES + FAMILY_AT),
        (IF_EQUAL, 0, len(rest), FAMILIES[target.version]),
        *rest,
    ]
