"""What neither engine takes from a peer that has the key. No frame here reaches a kernel."""

import random
import struct

import pytest

from smated.core.drops import Drop
from smated.core.engine import Cipher, Resequencer
from smated.core.wire.header import FIRST_NUMBER, LAST, MAX_DATAGRAM_BYTES, PIECE, SEAL_BYTES, Kind
from tests.core.sim.frames import TCP, UDP, frame
from tests.engine.twins import drops, engines

PARTIAL, VALID = 1, 2
TCP4, UDP_FRAGMENTS, TCP6, UDP_SEGMENTS, ECN = 1, 3, 4, 5, 0x80


def ipv4(protocol=TCP, words=5):
    """3,000 bytes."""
    return bytes([0x40 | words]) + frame(bytes(2976), 1, 2, protocol=protocol)[11:]


def ipv6(protocol=TCP):
    return struct.pack("!B3xHB33x", 0x60, 2960, protocol) + bytes(2960)


def offload(flags=PARTIAL, segments=0, size=0, start=0, offset=16):
    return struct.pack("<BBHHHH", flags, segments, 0, size, start, offset)


SOUND = {
    "nothing asked": bytes(10) + ipv4(),
    "checked already": offload(VALID, offset=0) + ipv6(),
    "UDP's checksum": offload(start=20, offset=6) + ipv4(UDP),
    "a checksum behind options": offload(start=24) + ipv4(words=6),
    "the checksum of a packet within": offload(start=70) + ipv4(UDP),
    "a checksum at the very end": offload(start=2982) + ipv6(),
    "TCP over IPv4": offload(PARTIAL, TCP4, 1348, 20) + ipv4(),
    "TCP over IPv6, with ECN": offload(PARTIAL, TCP6 | ECN, 1328, 40) + ipv6(),
    "TCP behind an extension header": offload(PARTIAL, TCP6, 1320, 48) + ipv6(60),
    "TCP that a card has merged": offload(VALID, TCP4, 1348, offset=0) + ipv4(),
    "the smallest segments": offload(PARTIAL, TCP4, 8, 20) + ipv4(),
}
UNSOUND = {
    "a checksum over IPv4's source": offload(start=12, offset=0) + ipv4(),
    "a checksum over IPv6's source": offload(start=20, offset=0) + ipv6(),
    "a checksum from IPv4's last byte": offload(start=19) + ipv4(),
    "a checksum from IPv6's last byte": offload(start=39) + ipv6(),
    "a checksum from within options": offload(start=20) + ipv4(words=6),
    "a header that claims to be short": offload(start=12, offset=0) + ipv4(words=3),
    "a checksum past the end": offload(start=2983) + ipv6(),
    "a checksum in what follows the packet": offload(start=2990) + ipv4() + bytes(100),
    "two flags at once": offload(PARTIAL | VALID, start=12, offset=0) + ipv4(),
    "an unknown flag": offload(8) + ipv4(),
    "IPv6's segmentation of IPv4": offload(PARTIAL, TCP6, 1348, 20) + ipv4(),
    "IPv4's segmentation of IPv6": offload(PARTIAL, TCP4, 1348, 40) + ipv6(),
    "TCP's segmentation of UDP": offload(PARTIAL, TCP4, 1348, 20) + ipv4(UDP),
    "the same over IPv6": offload(PARTIAL, TCP6, 1348, 40) + ipv6(UDP),
    "UDP's fragmentation": offload(PARTIAL, UDP_FRAGMENTS, 1348, 20, 6) + ipv4(UDP),
    "UDP's segmentation": offload(PARTIAL, UDP_SEGMENTS, 1348, 20, 6) + ipv4(UDP),
    "ECN alone": offload(PARTIAL, ECN, 1348, 20) + ipv4(),
    "segments with another checksum": offload(PARTIAL, TCP4, 1348, 20, 6) + ipv4(),
    "segments of nothing": offload(PARTIAL, TCP4, 0, 20) + ipv4(),
    "tiny segments": offload(PARTIAL, TCP4, 7, 20) + ipv4(),
    "segments larger than any packet": offload(PARTIAL, TCP4, 0xFFFF, 20) + ipv4(),
}


def delivered(resequencer, sent):
    resequencer.accept([PIECE.pack(LAST, FIRST_NUMBER, 0, len(sent)) + sent], 0, 0, 0)
    return list(resequencer.take())


@pytest.mark.parametrize("name", SOUND | UNSOUND)
def test_only_an_offload_header_that_a_kernel_could_give_is_passed_on(name):
    sent, counts = (SOUND | UNSOUND)[name], dict.fromkeys(Drop, 0)
    assert delivered(Resequencer(counts), sent) == [sent] * (name in SOUND)
    assert counts[Drop.MALFORMED_FRAME] == (name in UNSOUND)


def test_the_engines_agree_on_offload_headers():
    chance = random.Random(1)
    for sent in (SOUND | UNSOUND).values():
        assert len(delivered(engines().Resequencer(drops()), sent)) == (sent in SOUND.values())
        for at in range(20):
            delivered(engines().Resequencer(drops()), sent[:at] + chance.randbytes(1) + sent[at + 1 :])


@pytest.mark.parametrize("make", [lambda: Cipher, lambda: engines().Cipher], ids=["in use", "both"])
def test_an_authentic_shard_is_no_longer_than_a_datagram_may_be(make):
    cipher, most = make()(bytes(32)), MAX_DATAGRAM_BYTES - SEAL_BYTES
    sealed = cipher.seal(Kind.BARE, 0, 0, 0, 0, [bytes(most + 1), bytes(most), bytes(60_000)])
    shards, bodies, misfits = cipher.open(sealed)
    assert (list(shards), list(bodies), misfits) == ([sealed[1]], [bytes(most)], 2)
