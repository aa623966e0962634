"""What an authenticated peer gets wrong is dropped and counted, and the tunnel carries on."""

import struct
import zlib
from ipaddress import ip_network

import pytest

from smated.core.drops import Malformed
from smated.core.settings import PathSettings, Policy, TrafficClass
from smated.core.wire.control import Chunk, Control
from smated.core.wire.description import Description
from smated.core.wire.header import FIRST_NUMBER, LAST, PIECE, Kind
from tests.core.sim import Link, Pair, Stream, call
from tests.core.sim.frames import frame

UNUSED_BIN = 100 << 12
WIDEST = ip_network("ffff:" * 7 + "ffff/128")


def piece(data, offset=0, length=None):
    return PIECE.pack(UNUSED_BIN | LAST, FIRST_NUMBER, offset, len(data) if length is None else length) + data


def description(text):
    return Control(chunk=Chunk(1000, len(text), 0, text)).encode()


def parity(lengths, combined):
    return (
        bytes([len(lengths) - 1])
        + bytes(5 * len(lengths))
        + struct.pack(f"!{len(lengths)}H", *lengths)
        + combined
    )


@pytest.mark.parametrize(
    ("kind", "body", "reason"),
    [
        (Kind.BARE, piece(b"no packet"), "malformed_frame"),
        (Kind.BARE, piece(frame(bytes(100), 1, 2)[:-1]), "malformed_frame"),
        (Kind.BARE, piece(b"short", length=500), "malformed_frame"),
        (Kind.COVERED, piece(b"past the end", offset=65530), "malformed_frame"),
        (Kind.BARE, piece(b"\x01\0\0\0\0\0\x0c\0\0\0" + frame(bytes(100), 1, 2)[10:]), "malformed_frame"),
        (Kind.PARITY, b"", "malformed_parity"),
        (Kind.PARITY, b"\xf0" + bytes(80), "malformed_parity"),
        (Kind.PARITY, b"\x03" + bytes(21), "malformed_parity"),
        (Kind.PARITY, parity([60], bytes(50)), "malformed_parity"),
        (Kind.PARITY, parity([50], bytes(50)), "malformed_parity"),
        (Kind.POLL, b"\x01", "malformed_control"),
        (Kind.POLL, b"\x01\x00\x09x", "malformed_control"),
        (Kind.POLL, b"\x01\x00\x02\x03\0", "malformed_control"),
        (Kind.POLL, Control(chunk=Chunk(1000, 1 << 30, 0, b"x")).encode(), "malformed_control"),
        (Kind.POLL, description(b"not compressed"), "malformed_control"),
        (Kind.POLL, description(zlib.compress(b"[" * 100_000)), "malformed_control"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_counted_by_reason(kind, body, reason):
    pair = Pair([Link()], settle=0.5)
    stream = call(pair.site)
    pair.site.inject(kind, [body])
    pair.run(0.2)
    assert stream.stop(0.1).faults == {}
    assert {name: count for name, count in pair.hub.status.drops.items() if count} == {reason: 1}
    assert pair.hub.strays == []


@pytest.mark.parametrize(
    "bad",
    [
        Description(paths={0: PathSettings("red\x1b[31m")}),
        Description(paths={0: PathSettings("twin"), 1: PathSettings("twin")}),
        Description(paths={16: PathSettings("wan")}),
        Description(paths={0: PathSettings("wan", download=float("nan"))}),
        Description(class_names={0: "two\nlines"}),
        Description(policy=Policy(5)),
        Description(policy=Policy(classes=tuple(TrafficClass(str(index)) for index in range(65)))),
        Description(policy=Policy(classes=(TrafficClass("long", dscp=(1,) * 257),))),
        Description(policy=Policy(classes=(TrafficClass("long", protocols=(1,) * 257),))),
        Description(policy=Policy(classes=(TrafficClass("long", ports=((1, 2),) * 257),))),
        Description(policy=Policy(classes=(TrafficClass("long", networks=(WIDEST,) * 257),))),
        Description(policy=Policy(classes=(TrafficClass("long", paths=("wan",) * 17),))),
    ],
)
def test_a_description_is_held_to_the_limits_of_a_config(bad):
    with pytest.raises(Malformed):
        Description.decode(bad.encode())


def test_the_longest_description_that_a_file_can_make_is_read():
    names = ["\N{GRINNING FACE}" * 30 + f"{number:02}" for number in range(64)]
    lists = (63,) * 64, (255,) * 256, ((65535, 65535),) * 256, (WIDEST,) * 256, tuple(names[:16])
    longest = Description(policy=Policy(classes=tuple(TrafficClass(name, 1, *lists) for name in names)))
    assert Description.decode(longest.encode()) == longest


def test_a_long_description_takes_a_round_trip_for_each_chunk_and_no_more():
    ports = [tuple((port, port) for port in range(512 * n, 512 * (n + 1), 2)) for n in range(16)]
    classes = tuple(TrafficClass(f"c{n}", ports=each) for n, each in enumerate(ports))
    assert Pair([Link(delay_ms=1)], classes=classes, settle=0.5).hub.traffic_class("c15")


def test_long_descriptions_are_read_seldom_and_the_latest_still_arrives(monkeypatch):
    pair, sizes, read = Pair([Link()]), [], Description.read
    monkeypatch.setattr(Description, "read", lambda plain: sizes.append(len(plain)) or read(plain))
    for edition in range(20):
        classes = [TrafficClass(f"{edition}.{number}", networks=(WIDEST,) * 256) for number in range(8)]
        pair.site.configure(policy=Policy(classes=tuple(classes)))
        pair.run(0.1)
    assert sum(size > 90_000 for size in sizes) == 1
    pair.run(2)
    assert pair.hub.traffic_class("19.0")


def test_the_beginnings_of_frames_that_never_end_are_let_go():
    pair = Pair([Link()], protect=0)
    pair.site.inject(
        Kind.BARE, [PIECE.pack(label, FIRST_NUMBER, 0, 1000) + bytes(1000) for label in range(50)]
    )
    pair.run(1)
    holding = pair.hub.core._egress.memory
    pair.run(6)
    assert holding - pair.hub.core._egress.memory == 50 * 1000


@pytest.mark.parametrize("frozen", [("shards",), ("shards", "size"), ("arrived",), ("lag", "held")], ids=str)
def test_reports_whose_fields_stand_still_do_no_harm(frozen):
    pair = Pair([Link(), Link()], protect=0)
    stream, path = Stream(pair.site, pps=1000, flows=1, sizes=(600,)), pair.site.core._paths.listed[0]
    honest, first = path.take_report, {}

    def take_report(report, now):
        honest(
            report._replace(**{name: first.setdefault(name, getattr(report, name)) for name in frozen}), now
        )

    path.take_report = take_report
    pair.run(1.5)
    before = stream.received
    pair.run(1)
    assert stream.received - before > 900
