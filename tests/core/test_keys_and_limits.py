"""The parts of the handshake one by one: what each refuses, and how long and how much it remembers."""

import itertools
import random

import pytest

from smated.core.session import handshake, keyring, listener
from smated.core.session.dialler import Dialler
from smated.core.session.keyring import Keyring, Session
from smated.core.session.listener import Listener
from smated.core.session.noise import HandshakeError
from smated.core.wire.header import Kind
from tests.core.sim import KEY

OTHER_KEY = bytes(32)


def session(number=1, association=b"one", now=0):
    return Session(number, association, KEY, (bytes(32), bytes(32)), now)


def site(seed=1):
    return Dialler((KEY,), random.Random(seed).randbytes)


@pytest.fixture
def hub():
    return Listener((KEY,), Keyring(), random.Random(0).randbytes)


def answer(hub, datagram, now=0, site_answers=True):
    return hub.answer(datagram, now, site_answers=site_answers, contested=False)


def test_every_byte_of_a_handshakes_mac_counts():
    envelope = handshake.Envelope(KEY)
    sound = envelope.wrap(Kind.INITIATION, 0, b"message")
    assert envelope.unwrap(sound) == b"message"
    assert not any(envelope.unwrap(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]) for at in range(25))


def test_old_keys_open_shards_only_for_a_while_and_only_within_their_association():
    ring = Keyring()
    for number in (1, 2):
        ring.install(session(number), 0)
    ring.expire(120, keyring.RETIRED_SECONDS - 0.1)
    assert [*ring.by_number] == [1, 2]
    ring.expire(120, keyring.RETIRED_SECONDS)
    assert [*ring.by_number] == [2]
    ring.install(session(3, b"another"), 20)
    assert [*ring.by_number] == [3]


def test_quick_rekeys_do_not_pile_sessions_up():
    ring = Keyring()
    for number in range(100):
        ring.install(session(number), 0)
    assert len(ring.by_number) < 20


def test_further_reloads_do_not_prolong_a_revoked_session():
    ring = Keyring()
    ring.install(session(), 0)
    for now in range(int(keyring.REVOKED_SECONDS) + 1):
        ring.revoke_all_but((OTHER_KEY,), now)
        ring.expire(120, now)
    assert ring.current is None


def test_a_recording_is_refused_even_while_the_site_is_silent(hub):
    (recorded,) = site().volley(1, 0)
    assert answer(hub, recorded) and not answer(hub, recorded, site_answers=False)


def test_an_attempts_number_is_answered_once(hub):
    original, restored = site(), site()
    restored.volley(0, 0)  # draws the same instance
    restored._entropy = random.Random(2).randbytes
    assert answer(hub, *original.volley(1, 0)) and not answer(hub, *restored.volley(1, 0))


def test_one_instance_gets_few_answers_at_once_and_few_unproved_sessions(hub):
    dialler = site()
    assert sum(bool(answer(hub, each)) for each in dialler.volley(40, 0)) == 16
    assert all(answer(hub, each, 1 + step / 50) for step, each in enumerate(dialler.volley(70, 0)))
    assert len(hub.pending) == 64


def test_instances_are_forgotten_with_their_sessions(hub, monkeypatch):
    monkeypatch.setattr(listener, "_MAX_INSTANCES", 4)
    numbers = [answer(hub, *site(seed).volley(1, 0)).session.number for seed in range(10)]
    assert [*hub.pending] == numbers[-4:]


def test_the_instance_that_was_answered_longest_ago_is_the_one_forgotten(hub, monkeypatch):
    monkeypatch.setattr(listener, "_MAX_INSTANCES", 2)
    first, second, third = map(site, (1, 2, 3))
    sessions = [answer(hub, *each.volley(1, 0)).session for each in (first, second, first, third)]
    assert [each.number in hub.pending for each in sessions] == [True, False, True, True]


def test_an_unproved_session_ends_with_time_or_with_its_key(hub):
    answer(hub, *site(1).volley(1, 0))
    later = answer(hub, *site(2).volley(1, 0), now=30).session
    hub.expire(30)
    assert [*hub.pending.values()] == [later]
    hub.set_keys((OTHER_KEY,))
    assert not hub.pending


def test_a_number_in_use_is_not_given_out_again():
    ring, chance, numbers = Keyring(), random.Random(1), itertools.cycle([1, 2, 3])
    hub = Listener(
        (KEY,), ring, lambda size: next(numbers).to_bytes(2) if size == 2 else chance.randbytes(size)
    )
    ring.install(session(1), 0)
    assert [answer(hub, each).session.number for each in site().volley(2, 0)] == [2, 3]


def test_each_response_has_a_fresh_ephemeral_key(hub):
    assert len({answer(hub, each).datagram[2:34] for each in site().volley(3, 0)}) == 3


def test_a_site_that_was_replaced_comes_back_to_a_new_association(hub):
    first, second = site(1), site(2)
    before = answer(hub, *first.volley(1, 0)).session
    hub.promote(before)
    hub.promote(answer(hub, *second.volley(1, 0)).session)
    assert answer(hub, *first.volley(1, 0)).session.association != before.association


def test_the_site_takes_one_response_of_a_volley_and_that_once(hub):
    dialler = site()
    first, second = (answer(hub, each).datagram for each in dialler.volley(2, 0))
    assert dialler.finish(first, 0)
    assert dialler.finish(first, 0) is dialler.finish(second, 0) is None


def test_the_site_ignores_a_response_that_is_stale_or_under_a_key_that_it_has_dropped(hub):
    dialler = site()
    response = answer(hub, *dialler.volley(1, 0)).datagram
    assert dialler.finish(response, 30) is None
    dialler.set_keys((OTHER_KEY,))
    assert dialler.finish(response, 0) is None


def test_a_site_that_leaves_its_association_ignores_the_responses_still_on_their_way(hub):
    dialler = site()
    response = answer(hub, *dialler.volley(1, 0)).datagram
    dialler.leave_association()
    assert dialler.finish(response, 0) is None


def test_a_route_on_trial_needs_an_authentic_response(hub):
    dialler = site()
    response = answer(hub, *dialler.trial(0)).datagram
    with pytest.raises(HandshakeError):
        dialler.answers_trial(response[:2] + bytes(84), 0)
    assert dialler.answers_trial(response, 0)
