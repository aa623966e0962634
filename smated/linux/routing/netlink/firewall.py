"""Keeps forwarded packets from leaving in clear while a route or rule of the tunnel is missing.

For each packet that is bound for the tunnel's routes and yet leaves by another device, an nftables chain asks
the kernel's routing whether those routes and rules are all in place. If they are, the operator has sent it
there, and it passes. The question is a route lookup under a mark, which `Plan.guard` leads past the
operator's rules. No removal can make its answer yes.

The table belongs to our socket. So nobody else can change or flush it, and it ends with the process.
"""

import contextlib
import errno
import socket
import struct
import sys
from collections.abc import Iterator
from itertools import count

from smated.core.settings import Network
from smated.linux.routing.host import TUNNEL_GROUP
from smated.linux.routing.netlink.channel import (
    NLM_F_APPEND,
    NLM_F_CREATE,
    Channel,
    Request,
    attribute,
    nested,
)
from smated.linux.routing.rules import NO_LENGTH, Guard, probe_mark

# From <linux/netfilter.h>, and nfnetlink.h and nf_tables.h in <linux/netfilter/>. The attributes of each
# message and expression are numbered in the order of that last file's enums.
NETLINK_NETFILTER, SUBSYSTEM, BATCH_BEGIN, BATCH_END, SO_SNDBUFFORCE = 12, 10, 16, 17, 32
NEW_TABLE, NEW_CHAIN, NEW_RULE, DELETE_RULES, NEW_SET, NEW_ELEMENTS = 0, 3, 6, 8, 9, 12
INET, PROTOCOLS, PREROUTING, FORWARD, DROP, ACCEPT = 1, {4: 2, 6: 10}, 0, 2, 0, 1
TABLE_HAS_OWNER, SET_IS_ANONYMOUS_AND_CONSTANT = 2, 3
META_MARK, META_PROTOCOL, META_OUTGOING_GROUP = 3, 15, 22
FIB_OUTGOING, FIB_TYPE, FIB_BY_DESTINATION, FIB_BY_DESTINATION_AND_MARK = 1, 3, 2, 6
NETWORK_HEADER, UNICAST = 1, 1
EQUAL, UNEQUAL = 0, 1
VERDICT, VALUE, SAVED_MARK = 0, 1, 2  # registers
KEY_TYPES = {4: 7, 6: 8, "link": 20}  # by which nft(8) prints a set
KEYS_ARE_NATIVE = struct.pack("=BBI", 0, 4, 1)  # a note for nft(8) too, on their byte order

# Some older kernels allow the question only before a packet is routed, so a removal could come between.
HOOKS: tuple[int, ...] = (FORWARD, PREROUTING)
CHAIN, SET = "leaks", "__set%d"
DESTINATION_AT = {4: 16, 6: 24}
ELEMENTS_EACH = 1000  # an attribute holds less than 64 KiB
SEND_BYTES = 1 << 24  # a batch is one datagram


class Firewall:
    """Every call blocks."""

    def __init__(self) -> None:
        self._channel: Channel | None = None
        self._guard = Guard()
        self._hooks = HOOKS  # those that the kernel has not refused

    def close(self) -> None:
        if self._channel:
            self._channel.close()
        self._channel, self._guard = None, Guard()

    def enforce(self, guard: Guard) -> None:
        """Replaces the last one, in one step. Raises OSError, and then none is in force."""
        if not guard.networks:
            self.close()
        elif guard != self._guard:
            try:
                self._channel = self._channel or _open()
                self._channel.request(
                    *_Batch(self._channel.socket.getsockname()[0], self._hooks[0], guard).requests
                )
            except OSError as error:
                self.close()
                if error.errno != errno.EOPNOTSUPP or len(self._hooks) == 1:
                    raise
                self._hooks = self._hooks[1:]
                self.enforce(guard)
            self._guard = guard


def _open() -> Channel:
    channel = Channel(NETLINK_NETFILTER)
    for option in (socket.SO_SNDBUF, SO_SNDBUFFORCE):  # the second is refused in a container
        with contextlib.suppress(PermissionError):
            channel.socket.setsockopt(socket.SOL_SOCKET, option, SEND_BYTES)
    return channel


class _Batch:
    def __init__(self, port: int, hook: int, guard: Guard) -> None:
        self._table, self._guard, self._set_numbers = f"smated_guard_{port}", guard, count(1)
        edge = struct.pack("!BBH", 0, 0, SUBSYSTEM)
        self.requests: list[Request] = [(BATCH_BEGIN, 0, edge)]
        self._add(NEW_TABLE, _fields({2: TABLE_HAS_OWNER}))
        self._add(NEW_CHAIN, _fields({3: CHAIN, 7: "filter"}), nested(4, _fields({1: hook, 2: 0})))
        self._add(DELETE_RULES, _fields({2: CHAIN}), flags=0)
        self._rule(_harmless(hook), _verdict(ACCEPT))
        groups: dict[tuple[int, int], list[Network]] = {}
        for network in guard.networks:
            groups.setdefault((network.version, network.prefixlen), []).append(network)
        for (_, length), networks in sorted(groups.items()):
            for failure in self._failures(length):
                self._rule(self._bound_for(networks), failure, _verdict(DROP))
        self.requests.append((BATCH_END, 0, edge))

    def _failures(self, length: int) -> Iterator[bytes]:
        """The conditions under which a route of this length is not in force."""
        if length in self._guard.shut:
            yield b""
        elif length:
            yield self._probe(length) + _compare(EQUAL, _native(0))
            # If this finds a route, so might the first have, by going on to the default one.
            yield self._probe(NO_LENGTH) + _compare(UNEQUAL, _native(0))
        else:
            devices = [_native(device) for device in self._guard.devices]
            yield self._probe(0) + self._lookup(KEY_TYPES["link"], devices, inverted=True)

    def _probe(self, length: int) -> bytes:
        """Loads the device that the packet would leave by if it had the probe's mark, or 0."""
        mark = _native(probe_mark(self._guard.owner, length))
        steps = (
            _load(META_MARK, SAVED_MARK),
            _expression("immediate", _fields({1: VALUE}), _data(2, mark)),
            _expression("meta", _fields({2: META_MARK, 3: VALUE})),
            _expression("fib", _fields({1: VALUE, 2: FIB_OUTGOING, 3: FIB_BY_DESTINATION_AND_MARK})),
            _expression("meta", _fields({2: META_MARK, 3: SAVED_MARK})),
        )
        return b"".join(steps)

    def _bound_for(self, networks: list[Network]) -> bytes:
        """They are all of one version and length."""
        version, mask = networks[0].version, networks[0].netmask.packed
        family = _load(META_PROTOCOL) + _compare(EQUAL, bytes([PROTOCOLS[version]]))
        if not any(mask):
            return family
        size = len(mask)
        steps = (
            family,
            _expression(
                "payload", _fields({1: VALUE, 2: NETWORK_HEADER, 3: DESTINATION_AT[version], 4: size})
            ),
            _expression(
                "bitwise", _fields({1: VALUE, 2: VALUE, 3: size}), _data(4, mask), _data(5, bytes(size))
            ),
            self._lookup(KEY_TYPES[version], [network.network_address.packed for network in networks]),
        )
        return b"".join(steps)

    def _lookup(self, key_type: int, keys: list[bytes], *, inverted: bool = False) -> bytes:
        number = next(self._set_numbers)
        shape = {2: SET, 3: SET_IS_ANONYMOUS_AND_CONSTANT, 4: key_type, 5: len(keys[0]), 10: number}
        note = attribute(13, KEYS_ARE_NATIVE if key_type == KEY_TYPES["link"] else None)
        self._add(NEW_SET, _fields(shape), nested(9, _fields({1: len(keys)})), note)
        for start in range(0, len(keys), ELEMENTS_EACH):
            elements = (nested(1, _data(1, key)) for key in keys[start : start + ELEMENTS_EACH])
            self._add(NEW_ELEMENTS, _fields({2: SET, 4: number}), nested(3, *elements))
        return _expression("lookup", _fields({1: SET, 2: VALUE, 4: number, 5: inverted}))

    def _rule(self, *expressions: bytes) -> None:
        self._add(NEW_RULE, _fields({2: CHAIN}), nested(4, *expressions), flags=NLM_F_CREATE | NLM_F_APPEND)

    def _add(self, kind: int, *parts: bytes, flags: int = NLM_F_CREATE) -> None:
        body = struct.pack("!BBH", INET, 0, 0) + attribute(1, self._table) + b"".join(parts)
        self.requests.append((SUBSYSTEM << 8 | kind, flags, body))


def _harmless(hook: int) -> bytes:
    """The packet enters a tunnel or, where that is not known yet, is for this host."""
    if hook == FORWARD:
        return _load(META_OUTGOING_GROUP) + _compare(EQUAL, _native(TUNNEL_GROUP))
    kind = _expression("fib", _fields({1: VALUE, 2: FIB_TYPE, 3: FIB_BY_DESTINATION}))
    return kind + _compare(UNEQUAL, _native(UNICAST))


def _fields(values: dict[int, object]) -> bytes:
    return b"".join(
        attribute(kind, value.to_bytes(4) if isinstance(value, int) else str(value))
        for kind, value in values.items()
    )


def _native(value: int) -> bytes:
    return value.to_bytes(4, sys.byteorder)


def _data(kind: int, value: bytes) -> bytes:
    return nested(kind, attribute(1, value))


def _expression(name: str, *parts: bytes) -> bytes:
    return nested(1, attribute(1, name), nested(2, *parts))


def _load(key: int, register: int = VALUE) -> bytes:
    return _expression("meta", _fields({1: register, 2: key}))


def _compare(operator: int, value: bytes) -> bytes:
    return _expression("cmp", _fields({1: VALUE, 2: operator}), _data(3, value))


def _verdict(code: int) -> bytes:
    return _expression("immediate", _fields({1: VERDICT}), nested(2, nested(2, _fields({1: code}))))
