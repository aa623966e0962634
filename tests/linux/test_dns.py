"""Reading a name server's answers, which may be a stranger's work, and what a name makes of them."""

import struct
from ipaddress import ip_address

from hypothesis import given
from hypothesis import strategies as st

from smated.linux.uplinks.dns import read_addresses
from smated.linux.uplinks.resolver import Name

QUESTION = b"\x03hub\x04test\0\0\x01\0\x01"
QUERY = b"id" + struct.pack("!5H", 0x0100, 1, 0, 0, 0) + QUESTION
HUB, HUB_V6, PAGE, MOVED = map(ip_address, ("192.0.2.1", "2001:db8::1", "10.0.0.1", "192.0.2.2"))


def record(name, kind, value):
    return name + struct.pack("!HHIH", kind, 1, 60, len(value)) + value


RECORDS = [
    record(b"\xc0\x0c", 5, b"\x01a\xc0\x10"),  # an alias, as long as an address
    record(b"\x01a\xc0\x10", 1, HUB.packed),
    record(b"\x01a\x04test\0", 28, HUB_V6.packed),
]
ANSWER = b"id" + struct.pack("!5H", 0x8180, 1, len(RECORDS), 0, 0) + QUESTION + b"".join(RECORDS)


def test_addresses_are_read_past_aliases_and_only_from_the_answer_to_our_query():
    assert read_addresses(ANSWER, QUERY) == [HUB, HUB_V6]
    assert read_addresses(b"no" + ANSWER[2:], QUERY) == []


@given(st.integers(0, len(ANSWER) - 1), st.binary(max_size=40))
def test_a_damaged_answer_gives_only_addresses_that_it_holds(at, junk):
    assert read_addresses(ANSWER[:at], QUERY) in ([], [HUB])
    damaged = ANSWER[:at] + junk
    assert all(each.packed in damaged for each in read_addresses(damaged, QUERY))


def test_a_proved_address_outlasts_any_answer_until_every_path_has_found_the_hub_elsewhere():
    name = Name("hub.test", lambda: None)
    name.prove(0, HUB)
    name.prove(1, HUB)
    name.addresses = [PAGE]
    assert name.candidates(2) == [HUB, PAGE]
    name.prove(0, MOVED)
    assert name.candidates(2) == [MOVED, HUB, PAGE]
    name.prove(1, MOVED)
    assert name.candidates(2) == [MOVED, PAGE]
