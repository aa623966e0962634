"""The body of a control shard: a run of fields, each | type (1) | length (2) | value |.

A reader skips types that it does not know and bytes past the end of what it knows, so a later
release can add either.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from struct import Struct
from struct import error as StructError
from typing import NamedTuple

from smated.core.drops import Malformed

_FIELD = Struct("!BH")
_STATE = Struct("!BH")
_REPORT = Struct("!IIIIII")
_RANGE = Struct("!IH")
_PROBED = Struct("!IH")
_CHUNK = Struct("!III")
_RECEIPT = Struct("!II")
_HOLD = Struct("!B")  # milliseconds
_LOAD = Struct("!?")
_LIMIT = Struct("!I")  # kilobytes a second


class _Type:
    """No enum, whose members are slow to look up."""

    PADDING = 0
    STATE = 1
    REPORT = 2
    MISSING = 3
    PROBED = 4
    CHUNK = 5
    RECEIPT = 6
    REKEY = 7
    HOLD = 8
    LIMIT = 9
    LOAD = 10


class State(IntEnum):
    """Numbered as in RFC 5880, section 4.1."""

    DOWN = 1
    INIT = 2
    UP = 3


_STATES = {state.value: state for state in State}


class Report(NamedTuple):
    """What has arrived directly on this path. Every field wraps at 32 bits; times are stamps."""

    newest: int  # counter
    shards: int
    size: int  # their bytes, without IP and UDP headers
    arrived: int  # when the newest did
    held: int  # from then until this report
    lag: int  # the least arrival time less stamp since the last report: delay plus the clocks' offset


class Chunk(NamedTuple):
    """Part of the sender's description of itself."""

    edition: int
    total: int
    offset: int
    text: bytes


@dataclass(slots=True)
class Control:
    state: State | None = None  # of this path
    down: int = 0  # a bit for each path that the sender holds to be down
    report: Report | None = None
    missing: list[tuple[int, int]] = field(default_factory=list)  # first counter, count
    probed: tuple[int, int] | None = None  # counter and size of the newest MTU probe
    chunk: Chunk | None = None
    receipt: tuple[int, int] | None = None  # edition, and how much of it is here
    rekey: bool = False
    hold: float = 0.0  # seconds for which the next report may be held back, unless a poll asks for it
    limit: float = 0.0  # bytes a second that this path carries, while the sender has more than that to send
    load: bool | None = None  # whether the hub should fill this path with padding, for a speed test

    def encode(self) -> bytes:
        fields = []
        if self.state:
            fields.append(_field(_Type.STATE, _STATE.pack(self.state, self.down)))
        if self.report:
            fields.append(_field(_Type.REPORT, _REPORT.pack(*self.report)))
        if self.missing:
            fields.append(_field(_Type.MISSING, b"".join(_RANGE.pack(*each) for each in self.missing)))
        if self.probed:
            fields.append(_field(_Type.PROBED, _PROBED.pack(*self.probed)))
        if self.chunk:
            fields.append(_field(_Type.CHUNK, _CHUNK.pack(*self.chunk[:3]) + self.chunk.text))
        if self.receipt:
            fields.append(_field(_Type.RECEIPT, _RECEIPT.pack(*self.receipt)))
        if self.rekey:
            fields.append(_field(_Type.REKEY, b""))
        if self.hold:
            fields.append(_field(_Type.HOLD, _HOLD.pack(round(1000 * self.hold))))
        if self.limit:
            fields.append(_field(_Type.LIMIT, _LIMIT.pack(min(math.ceil(self.limit / 1000), 0xFFFFFFFF))))
        if self.load is not None:
            fields.append(_field(_Type.LOAD, _LOAD.pack(self.load)))
        return b"".join(fields)

    @classmethod
    def decode(cls, body: bytes) -> "Control":
        control, at = cls(), 0
        try:
            while at < len(body):
                kind, length = _FIELD.unpack_from(body, at)
                at += _FIELD.size + length
                if at > len(body):
                    raise Malformed("a field overruns its shard")
                control._read(kind, body[at - length : at])
        except StructError as error:
            raise Malformed(str(error)) from error
        return control

    def _read(self, kind: int, value: bytes) -> None:
        match kind:
            case _Type.STATE:
                state, down = _STATE.unpack_from(value)
                if state in _STATES:  # a later release may know more
                    self.state, self.down = _STATES[state], down
            case _Type.REPORT:
                self.report = Report(*_REPORT.unpack_from(value))
            case _Type.MISSING:
                self.missing = list(_RANGE.iter_unpack(value))
            case _Type.PROBED:
                self.probed = _PROBED.unpack_from(value)
            case _Type.CHUNK:
                edition, total, offset = _CHUNK.unpack_from(value)
                self.chunk = Chunk(edition, total, offset, value[_CHUNK.size :])
            case _Type.RECEIPT:
                self.receipt = _RECEIPT.unpack_from(value)
            case _Type.REKEY:
                self.rekey = True
            case _Type.LOAD:
                (self.load,) = _LOAD.unpack_from(value)
            case _Type.HOLD:
                self.hold = _HOLD.unpack_from(value)[0] / 1000
            case _Type.LIMIT:
                self.limit = 1000.0 * _LIMIT.unpack_from(value)[0]


@lru_cache
def routine_body(down: int, hold: float) -> bytes:
    """What a path that is up says when it has nothing to add to a report, whose fields are left zero."""
    return Control(State.UP, down, Report(0, 0, 0, 0, 0, 0), hold=hold).encode()


def padding(size: int) -> bytes:
    """A control body of that size that says nothing."""
    return _field(_Type.PADDING, bytes(size - _FIELD.size))


def _field(kind: int, value: bytes) -> bytes:
    return _FIELD.pack(kind, len(value)) + value
