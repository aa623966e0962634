"""Each target takes arbitrary bytes, and raises only if smated has a fault or its engines disagree."""

import contextlib
import functools
import json
import tempfile
import zlib
from collections import Counter
from ipaddress import ip_address, ip_network
from pathlib import Path

from smated.config import load
from smated.config.edit import Draft
from smated.config.faults import Invalid
from smated.config.text import decode, parse_toml
from smated.core.drops import Drop, Malformed
from smated.core.egress.gaps import horizons
from smated.core.ingress.queue.classes import Queue
from smated.core.ingress.queue.classify import Classifier
from smated.core.paths.path import Path as TunnelPath
from smated.core.session import handshake as messages
from smated.core.session import noise
from smated.core.settings import PathSettings, Policy, Settings, TrafficClass
from smated.core.sites.sources import LINK_LOCAL, source_filter
from smated.core.tunnel import Tunnel
from smated.core.wire import framing, packet
from smated.core.wire.control import Chunk, Control, Report, State
from smated.core.wire.description import Description
from smated.core.wire.header import FIRST_NUMBER, LAST, MASK, MAX_DATAGRAM_BYTES, PIECE, Kind
from smated.errors import UserError
from smated.lab.daemons import write_key
from tests.core.sim import KEY, Link, Pair, Stream
from tests.core.sim.frames import frame as make_frame
from tests.core.sim.hub import SharedHub
from tests.core.sim.network import Route
from tests.engine.twins import batch, drops, engines
from tests.fuzz.reuse import reusing

RULE = TrafficClass("rule", 2, (46,), (17,), ((1, 9),), (ip_network("10.0.0.0/8"), ip_network("fd00::/8")))
DESCRIPTION = Description(
    {0: "default"}, {0: PathSettings("wan0", download=1e6)}, Policy("auto", "flow", (RULE,))
)
SEPARATOR = b"\xff\x00\xff"


def datagram(data):
    """From a stranger, and from an attacker on the path who has seen a shard's prefix."""
    pair, seen = Pair([Link(delay_ms=1)], settle=0), []
    pair.links[0].up.tap = seen.append
    pair.run(0.03)
    for part in data.split(SEPARATOR):
        for end in (pair.site, pair.hub):
            end.receive(part, Route("wan0"))
            end.receive(seen[-1][:4] + part, Route("wan0"))
    pair.run(0.05)
    assert pair.hub.status.up
    assert pair.hub.strays == pair.site.strays == []


def _hub_with_a_site():
    hub, seen = SharedHub(absent=10), []
    pair = hub.add(0)
    pair.links[0].up.tap = seen.append
    hub.run(0.1)
    return hub, pair, seen


@reusing(_hub_with_a_site, is_usable=bool)
def many_sites(shared, data):
    """The same at a hub of many sites, and whatever frames the source filter may be shown."""
    hub, pair, seen = shared
    for part in data.split(SEPARATOR):
        hub.deliver([part, seen[-1][:4] + part, seen[0][:2] + part], Route(part[:9].decode("latin-1")))
        if packet.is_whole(part) and (flow := packet.parse(part)):
            allowed = any(ip_address(flow.source) in each for each in (*RULE.networks, *LINK_LOCAL))
            assert len(source_filter(RULE.networks).keep([part])) == allowed
    pair.hub.wake()
    hub.run(0.002)
    assert pair.hub.core.site.is_up
    assert not any(site.answers for site in hub.absent)


def handshake(data):
    """Behind a valid MAC, and then behind valid Noise as well."""
    site, hub = Tunnel(Settings((KEY,), (PathSettings("wan0"),)), 0), Tunnel(Settings((KEY,)), 0)
    envelope, route = messages.Envelope(KEY), Route("wan0")
    site.poll(0)
    site.attach(0, route, 0)
    ((_, (initiation,)),) = site.poll(0).datagrams
    responder = noise.Responder(messages.PROLOGUE, envelope.noise_key, envelope.unwrap(initiation))
    for message in (data, noise.Initiator(messages.PROLOGUE, envelope.noise_key, KEY, data).message):
        sent = envelope.wrap(Kind.INITIATION, 0, message)
        hub.receive([sent], route, 0)
        assert all(len(answer) <= len(sent) for _, (answer,) in hub.poll(0).datagrams)
    for message in (data, responder.respond(KEY, data)[0]):
        site.receive([envelope.wrap(Kind.RESPONSE, initiation[1], message)], route, 0)
        site.poll(0)


def stream(data):
    """What a TCP connection brings, cut at the separators. The cuts change nothing."""
    parts, decoder, datagrams = data.split(SEPARATOR), framing.Decoder(), []
    whole = b"".join(parts)
    try:
        for part in parts:
            datagrams += decoder.feed(part)
    except Malformed:
        with contextlib.suppress(Malformed):
            framing.Decoder().feed(whole)
            raise AssertionError("refused only when cut") from None
        return
    assert datagrams == framing.Decoder().feed(whole)
    assert whole.startswith(framing.encode(datagrams))
    assert len(whole) - len(framing.encode(datagrams)) < framing.LENGTH_BYTES + MAX_DATAGRAM_BYTES


def control(data):
    with contextlib.suppress(Malformed):
        decoded = Control.decode(data)
        assert Control.decode(decoded.encode()) == decoded


def description(data):
    for text in (data, zlib.compress(data)):
        try:
            decoded = Description.decode(text)
        except Malformed:
            continue
        assert Description.decode(decoded.encode()) == decoded


def shards(data):
    """Datagrams as they are, and then sealed under counters that the data chooses. On both engines."""
    cipher, window, parts = engines().Cipher(KEY), engines().Window(), data.split(SEPARATOR)
    for _, run in engines().runs(parts):
        cipher.open(run)
    parts = [part[:1400] for part in parts[:16]]
    sealed = [cipher.seal(Kind.BARE, 0, 0, int.from_bytes(part[:4]), 0, [part])[0] for part in parts]
    admitted = batch(sealed)
    window.note_rebuilt(sealed, parts, 0)
    window.admit(admitted, batch(cipher.open(sealed)[1]))
    window.take_repaired(1)
    assert len(set(admitted.agreed())) == len(admitted.agreed())


def frame(data):
    """Bodies of data shards, on both engines."""
    counts = drops()
    resequencer = engines().Resequencer(counts)
    for step, body in enumerate(data.split(SEPARATOR)):
        resequencer.accept([body], 0, 0, step)
        resequencer.sweep(step)
    resequencer.give_up(horizons([TunnelPath(0)], 0, 0, 1e6), 1e6)
    assert all(map(packet.is_whole, engines().SourceRanges([b""], [b""]).keep(resequencer.take())))
    assert resequencer.deadline == float("inf"), "a gap outlived every limit"
    resequencer.tallies()
    counts.agreed()


def parity(data):
    """On both engines."""
    counts = drops()
    repairer = engines().Repairer(counts)
    repairer.add_data([bytes(40), bytes([1] * 60)], 0)
    repairer.add_parity(data.split(SEPARATOR))
    assert all(len(shard) >= 28 for shard in repairer.repair(0))
    counts.agreed()


def ip_header(data):
    queue = Queue(dict.fromkeys(Drop, 0))
    queue.configure(Policy(classes=(RULE,)))
    ((bin, frames),) = Classifier(queue.classes, b"secret").group([data, data]).items()
    assert len(frames) == 2
    queue, cutter = engines().FrameQueue(), engines().Cutter(1 << 17)
    queue.add([data], 0)
    if bin and queue.mark():
        cutter.place(queue, 0, len(data))
        assert packet.parse(cutter.finish()[0][PIECE.size :]) == packet.parse(data)


def _busy_pair():
    pair = Pair([Link(2, 1), Link(2, 2)], protect="auto", settle=0.08)
    for end in (pair.site, pair.hub):
        Stream(end, pps=100, flows=1, sizes=(1500,))
        end.listeners.clear()
    return pair


def _is_connected(pair):
    return all(end.core.is_up and end.core._keyring.current for end in (pair.site, pair.hub))


@reusing(_busy_pair, is_usable=_is_connected)
def peer(pair, data):
    """A conversation with a peer that has the key and lies, while both ends are busy."""
    for part in data.split(SEPARATOR)[:12]:
        choice, body = part[:1].ljust(1, b"\0")[0], part[1:]
        end = pair.hub if choice & 0x80 else pair.site
        kind = Kind.REPORT + (choice & 0x0F) % 6
        if choice & 0x40:
            kind, body = Kind.POLL, _plausible_report(pair.other(end), body)
        elif choice & 0x20:
            text = zlib.compress(body)
            kind, body = (
                Kind.POLL,
                Control(chunk=Chunk(int(1e4 * pair.clock.now), len(text), 0, text)).encode(),
            )
        if end.core._keyring.current and any(path.route for path in end.core._paths.listed[:1]):
            end.inject(kind, [body[:1400]])
        pair.run(0.001)
    pair.run(0.003)
    json.dumps([vars(path) for end in (pair.site, pair.hub) for path in end.status.paths], allow_nan=False)


def _plausible_report(target, noise):
    """Only a report of a shard that is really in flight gets as far as the estimators."""
    fields = [int.from_bytes(noise[at : at + 4]) for at in range(0, 28, 4)]
    newest = (target.core._paths.by_id[0].ledger.counter - 1) & MASK
    missing = [((newest - fields[5]) & MASK, fields[6] & 0xFFFF)]
    return Control(State.UP, report=Report(newest, *fields[:5]), missing=missing).encode()


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    for name in ("tunnel", "shop", "depot"):
        write_key(Path(folder.name, f"{name}.key"))
    return folder


def config(data):
    if any(b"/" in rest.split(b"\n")[0] for rest in data.lower().split(b"key_file")[1:]):
        return  # it could name any file on this machine
    file = Path(_folder().name, "tunnel.toml")
    file.write_bytes(data)
    with contextlib.suppress(UserError):
        settings = load(file).settings
        Description.decode(Description({}, dict(enumerate(settings.paths)), settings.policy).encode())


def hub_file(data):
    """What `add-site` does to any file that is TOML: it may not lose a character."""
    with contextlib.suppress(Invalid):
        parse_toml(decode(data))
        draft = Draft.of(data)
        assert draft.with_site({"name": "shop"}).text.startswith(draft.text)
        assert not Counter(draft.text) - Counter(draft.with_tunnel_as_site("office", "smate0").text)


def _piece(offset, label=0):
    return PIECE.pack(label, FIRST_NUMBER, offset, 20) + make_frame(b"data!!", 1, 2)[offset : offset + 20]


_JSON = zlib.decompress(DESCRIPTION.encode())
_CONTROL = Control(
    State.UP, 1, Report(*range(6)), [(1, 2)], (1, 2), Chunk(1, 2, 0, b"x"), (1, 2), True
).encode()
_PIECES = _piece(20, LAST) + SEPARATOR + _piece(0)
_PARITY = b"\x01" + bytes(5) + b"other\x00\x28\x00\x32" + bytes(50)
_IPV6 = bytes(10) + b"\x60" + bytes(39) + b"\x2c" + bytes(7) + b"\x11" + bytes(15)
_EXAMPLES = [file.read_bytes() for file in sorted((Path(__file__).parents[2] / "config").glob("*.toml"))]

# Each target, with inputs for the fuzzer to start from.
TARGETS = {
    datagram: [b"\x11" + bytes(85), b"\x16" + bytes(60) + SEPARATOR + b"\x12" + bytes(85)],
    many_sites: [b"\x11" + bytes(85) + SEPARATOR + b"\x16" + bytes(60), make_frame(b"data", 1, 2), _IPV6],
    handshake: [bytes(20), bytes(68)],
    stream: [framing.encode([bytes(86), bytes(28)]) + b"\x00" + SEPARATOR + b"\x1c" + bytes(30)],
    control: [_CONTROL, b"\x01\x00\x03\x00\x03\x01"],  # a finding: failures beside an unknown state
    description: [_JSON],
    shards: [b"\x16" + bytes(40) + SEPARATOR + b"\x16" + SEPARATOR + b"\x16\0\0\x09" + bytes(20)],
    frame: [_PIECES],
    parity: [_PARITY + SEPARATOR + b"\x11" + _PARITY[1:]],
    ip_header: [make_frame(b"data", 1, 2, tos=0xB9), _IPV6],
    peer: [
        SEPARATOR.join(
            [b"\x01" + _CONTROL, b"\x20" + _JSON, b"\x03" + _piece(20), b"\x04" + _PARITY, b"\x05"]
        ),
        SEPARATOR.join(
            [b"\x40" + bytes(range(step, step + 28)) for step in range(10)] + [b"\xc0" + bytes(28)]
        ),
    ],
    config: _EXAMPLES,
    hub_file: _EXAMPLES,
}
