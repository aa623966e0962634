"""Handshakes, keys and strangers."""

import random
from collections import Counter

import pytest

from smated.core.session import keyring
from smated.core.settings import MAX_PATHS, PathSettings
from smated.core.wire.header import Kind
from tests.core.sim import KEY, Link, Pair, Stream, call
from tests.core.sim.frames import frame
from tests.core.sim.network import Route

OTHER_KEY = bytes(range(100, 132))
STRANGER = Route("stranger")
METERED = {"metered": True}


def record(lanes, wanted=lambda datagram: True):
    seen = []
    for lane in lanes:
        lane.tap = lambda datagram: wanted(datagram) and seen.append(datagram)
    return seen


def is_handshake(datagram):
    return datagram[0] in (Kind.INITIATION, Kind.RESPONSE)


def answers_to(end, datagrams):
    end.core.receive(datagrams, STRANGER, end.now)
    output = end.core.poll(end.now)
    for route, others in output.datagrams:
        end.pair.transmit(end, route, others)
    return [each for route, sent in output.datagrams if route == STRANGER for each in sent]


def test_no_nonce_is_used_twice_with_a_key(monkeypatch):
    keys, make_cipher = [], keyring.Cipher
    monkeypatch.setattr(keyring, "Cipher", lambda key: keys.append(key) or make_cipher(key))
    pair = Pair([Link(), Link()], rekey_after=4, settle=0)
    sent = [
        record([getattr(link, lane) for link in pair.links], lambda datagram: not is_handshake(datagram))
        for lane in ("up", "down")
    ]
    pair.run(1.5)
    call(pair.site), call(pair.hub)
    for end in (pair.site, pair.hub, pair.site):
        end.restart()
        pair.run(2)
    for end in (pair.site, pair.hub):  # from here on, one session sees an id come round again
        end.configure(rekey_after=600)
    handshakes = pair.site.status.handshakes["completed"]
    for index in range(MAX_PATHS + 2):
        pair.site.configure(paths=(PathSettings("wan0"), PathSettings(f"again{index}", ends="wan1")))
        pair.run(0.6)
    assert pair.site.status.handshakes["completed"] == handshakes
    # A key belongs to one session, path and direction: only its two ends derive it.
    assert max(Counter(keys).values()) == 2
    for shards in sent:
        assert {shard[3] for shard in shards} == set(range(MAX_PATHS))
        # Session, path and counter are unique even without the stamp. Probes have counters of their own.
        nonces = Counter((shard[0] == Kind.PROBE, shard[1:8]) for shard in shards)
        assert max(nonces.values()) == 1


def test_rekeying_loses_nothing_on_paths_of_unequal_delay():
    pair = Pair([Link(delay_ms=5), Link(delay_ms=150)], protect=0, rekey_after=1)
    up, down = Stream(pair.site, pps=100), Stream(pair.hub, pps=100)
    pair.run(6)
    assert up.stop().faults == down.stop().faults == {}
    assert pair.hub.status.handshakes["completed"] >= 7


def test_the_hub_asks_for_keys_by_its_own_timer():
    pair = Pair([Link()])
    pair.hub.configure(rekey_after=2)
    pair.run(12)
    assert pair.site.status.handshakes["completed"] >= 3


def test_keys_are_replaced_long_before_their_counters_run_out(monkeypatch):
    monkeypatch.setattr(keyring, "REKEY_AFTER_SHARDS", 200)
    monkeypatch.setattr(keyring, "REJECT_AFTER_SHARDS", 800)
    pair = Pair([Link()])
    stream = Stream(pair.hub)
    pair.run(5)
    assert stream.stop().faults == {}
    assert pair.hub.status.handshakes["completed"] > 5


@pytest.mark.parametrize("burst", [1, 20])
def test_a_key_that_cannot_be_replaced_seals_no_more_than_its_limit(monkeypatch, burst):
    monkeypatch.setattr(keyring, "REKEY_AFTER_SHARDS", 200)
    monkeypatch.setattr(keyring, "REJECT_AFTER_SHARDS", 800)
    pair = Pair([Link(100)], protect=0, settle=0)
    lane, carry = pair.links[0].up, pair.links[0].up.carry
    sealed = record([lane], lambda datagram: not is_handshake(datagram))
    pair.run(1.5)
    lane.carry = lambda datagram, *rest: [] if is_handshake(datagram) else carry(datagram, *rest)
    for _ in range(1600 // burst):
        for _ in range(burst):
            pair.site.send(frame(bytes(1300), 1, 2))
        pair.run(burst / 200)
    assert 800 <= len(sealed) < 950  # the count is looked at twice a second


@pytest.mark.parametrize("name", ["site", "hub"])
def test_traffic_resumes_after_a_restart(name):
    pair = Pair([Link(), Link()])
    before = call(pair.site), call(pair.hub)
    pair.run(1)
    getattr(pair, name).restart()
    pair.run(1.5)
    counts = [stream.received for stream in before]
    pair.run(1)
    assert [stream.received - count for stream, count in zip(before, counts, strict=True)] == pytest.approx(
        [50, 50], abs=2
    )
    assert not any(stream.disordered for stream in before)


def test_the_tunnel_returns_after_an_outage_that_outlasts_its_keys():
    pair = Pair([Link()], rekey_after=5)
    pair.outage(0, seconds=200, rest=0)
    assert pair.site.status.key_age is pair.hub.status.key_age is None
    pair.run(2)
    stream = call(pair.hub)
    pair.run(1)
    assert stream.stop().faults == {}


def test_a_wrong_key_is_named_at_both_ends_without_filling_the_log():
    pair = Pair([Link(), Link()], settle=0)
    pair.hub.configure(keys=(OTHER_KEY,))
    answers = record(link.down for link in pair.links)
    pair.run(70)
    assert answers == []
    assert pair.hub.status.handshakes["rejected"] > 100
    for end, words in ((pair.hub, "rejected a handshake"), (pair.site, "no answer from the hub")):
        assert len(end.notices) == 3
        assert all(words in notice for notice in end.notices)


def test_the_shared_key_is_replaced_one_end_at_a_time():
    pair = Pair([Link(), Link()])
    up, down = call(pair.site), call(pair.hub)
    for end, keys in ((pair.hub, (KEY, OTHER_KEY)), (pair.site, (OTHER_KEY,)), (pair.hub, (OTHER_KEY,))):
        end.configure(keys=keys)
        pair.run(1)
    pair.run(11)
    assert up.stop().faults == down.stop().faults == {}


def test_a_key_that_the_hub_removes_stops_working():
    pair = Pair([Link()])
    pair.hub.configure(keys=(OTHER_KEY,))
    pair.run(12)
    assert not pair.hub.status.up
    assert not pair.site.status.up


def test_replayed_and_reflected_handshakes_neither_disturb_nor_block():
    pair = Pair([Link(), Link()], rekey_after=1, settle=0)
    recorded = record([lane for link in pair.links for lane in (link.up, link.down)], is_handshake)
    for _ in range(8):
        pair.run(2)
        pair.site.restart()
    old = list(recorded)

    def flood():
        for datagram in old:
            pair.hub.receive(datagram, STRANGER)
            pair.site.receive(datagram, Route("wan0"))
        pair.clock.at(pair.clock.now + 0.05, flood)

    pair.hub.restart()  # so that every recording is new to it
    flood()
    pair.run(1)
    before = pair.hub.status.handshakes["completed"]
    up, down = call(pair.site), call(pair.hub)
    pair.run(3)
    assert up.stop().faults == down.stop().faults == {}
    assert pair.hub.status.handshakes["completed"] >= before + 3
    assert pair.hub.status.handshakes["replayed"] > 1000


def test_a_recorded_handshake_is_answered_once_at_most_and_never_amplified():
    pair = Pair([Link()], settle=0)
    recorded = record([pair.links[0].up], is_handshake)
    pair.run(1)
    assert answers_to(pair.hub, recorded * 50) == []
    pair.hub.restart()
    assert [len(answer) for answer in answers_to(pair.hub, recorded[:1] * 50)] == [len(recorded[0])]


def test_junk_is_counted_and_never_answered():
    pair, source = Pair([Link()]), random.Random(1)
    sizes = (0, 1, 5, 27, 28, 86, 700)
    junk = [
        (bytes([source.randrange(0x0E, 0x22)]) + source.randbytes(700))[: source.choice(sizes)]
        for _ in range(5000)
    ]
    assert answers_to(pair.hub, junk) == []
    status = pair.hub.status
    assert sum(status.drops.values()) + status.handshakes["rejected"] == len(junk)
    assert pair.hub.path(0).authentication_failures == 0


def test_replayed_shards_move_no_path_and_revive_none():
    pair = Pair([Link(), Link()])
    recorded = record([pair.links[0].up])
    stream = call(pair.site)
    pair.run(1)
    stream.stop()
    pair.links[0].up.tap = None
    pair.run(0.1)
    pair.links[0].set(cut=True)
    pair.run(2)
    assert answers_to(pair.hub, recorded) == []
    assert pair.hub.status.drops["replay"] == len(recorded)
    assert (pair.hub.path(0).state, pair.hub.path(0).endpoint) == ("down", str(Route("wan0")))
    assert stream.faults == {}


def test_a_late_shard_is_taken_once():
    pair, late = Pair([Link()], protect=0), []
    lane = pair.links[0].up
    lane.carry = lambda datagram, *_: late.append(datagram) or []
    pair.site.inject(Kind.BARE, [b""])
    pair.run(0.002)
    del lane.carry
    pair.site.inject(Kind.BARE, [b""])
    pair.run(0.1)
    for replays in (0, len(late), 2 * len(late)):
        for datagram in late:
            pair.hub.receive(datagram, Route("wan0"))
        assert late and pair.hub.status.drops["replay"] == replays


def test_a_shard_carried_over_to_another_path_is_not_taken_for_a_sign_of_life():
    pair = Pair([Link(), Link()])
    pair.links[0].down.cut = True
    pair.links[0].down.tap = lambda datagram: pair.site.receive(datagram, Route("wan1"))
    pair.run(2)
    assert pair.site.path(0).state == "down"
    assert pair.site.status.drops["wrong_path"] > 0


@pytest.mark.parametrize("rekey_after", [21, 23, 27])
def test_the_hub_learns_of_new_keys_though_the_site_has_nothing_to_say(rekey_after):
    pair = Pair([Link(), Link()], paths=dict.fromkeys((0, 1), METERED), rekey_after=rekey_after)
    pair.run(rekey_after - 1.5 + keyring.RETIRED_SECONDS + 0.5)
    assert pair.site.status.handshakes["completed"] == 2
    stream = call(pair.hub)
    pair.run(2)
    assert stream.stop().faults == {}


def test_a_path_that_loses_only_handshakes_does_not_stop_a_rekey():
    pair = Pair([Link(), Link()], paths={1: {**METERED, "role": "protection"}}, rekey_after=5)
    lane, carry = pair.links[0].up, pair.links[0].up.carry
    lane.carry = lambda datagram, *rest: [] if is_handshake(datagram) else carry(datagram, *rest)
    pair.run(6)
    assert pair.site.status.handshakes["completed"] == 2


@pytest.mark.parametrize("position", range(4))
def test_a_metered_path_gets_to_try_every_key(position):
    pair = Pair([Link(cut=True)], paths={0: METERED})
    keys = [bytes([number] * 32) for number in range(3)]
    keys.insert(position, KEY)
    pair.site.configure(keys=tuple(keys))
    pair.run(20)
    pair.links[0].set(cut=False)
    pair.run(50)
    assert pair.site.status.up


def test_a_withheld_shard_of_an_earlier_run_evicts_nothing():
    pair, withheld = Pair([Link()]), []
    lane, carry = pair.links[0].up, pair.links[0].up.carry
    lane.carry = lambda each, *rest: carry(each, *rest) if is_handshake(each) else withheld.append(each) or []
    pair.site.restart()
    pair.run(0.1)
    del lane.carry
    pair.site.restart()
    pair.run(2)
    stream = Stream(pair.site)
    pair.hub.receive(withheld[0], Route("wan0"))
    pair.run(1)
    assert stream.stop().faults == {}


def test_no_key_lives_for_half_a_turn_of_the_stamps():
    pair = Pair([Link()], paths={0: METERED}, rekey_after=86400)
    pair.run(2**31 / 1e6 - keyring.REKEY_GRACE_SECONDS)
    assert pair.site.status.handshakes["completed"] == 2
