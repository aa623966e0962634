"""Sites that share one hub, in virtual time."""

import math
import random
import weakref
from ipaddress import ip_address, ip_network
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smated.core.session import handshake, noise
from smated.core.settings import Settings
from smated.core.sites import callers, shared, sorter
from smated.core.sites.sorter import CROWDED_SHARE
from smated.core.sites.sources import source_filter
from smated.core.wire.header import BINS, FIRST_NUMBER, PIECE, Kind
from tests.core.sim import Stream
from tests.core.sim.frames import frame
from tests.core.sim.hub import INNER, SharedHub, key_of
from tests.core.sim.network import Route

LINK_LOCAL = [*map(ip_network, ("169.254.0.0/16", "fe80::/10", "::/128"))]


def initiation(key, instance=bytes(8), attempt=1):
    envelope = handshake.Envelope(key)
    payload = (instance + attempt.to_bytes(8)).ljust(handshake.INITIATION.size, b"\0")
    message = noise.Initiator(handshake.PROLOGUE, envelope.noise_key, random.randbytes(32), payload).message
    return envelope.wrap(Kind.INITIATION, 0, message)


@pytest.fixture
def macs(monkeypatch):
    """Counts the keys that are tried."""
    tried, unwrap = [], handshake.Envelope.unwrap
    monkeypatch.setattr(handshake.Envelope, "unwrap", lambda *both: tried.append(1) or unwrap(*both))
    return tried


@pytest.mark.slow
def test_each_site_gets_its_own_packets_through_rekeys_and_cuts(released_core):
    hub = SharedHub()
    pairs = [hub.add(0, rekey_after=1.0), hub.add(1, rekey_after=1.0, site_core=released_core)]
    hub.run(1.5)
    streams = [Stream(end, pps=100) for pair in pairs for end in (pair.site, pair.hub)]
    for pair in pairs:
        pair.outage(0, seconds=0.5, rest=1)
    assert [stream.stop().faults for stream in streams] == [{}] * 4
    assert all(pair.hub.status.handshakes["completed"] > 2 for pair in pairs)


def test_a_removed_site_is_cut_off_at_once():
    hub = SharedHub()
    gone, kept = hub.add(0), hub.add(1)
    hub.run(1.5)
    hub.sorter.remove(gone.hub.core.site)
    streams = Stream(gone.site), Stream(kept.site)
    hub.run(2)
    assert (streams[0].stop().received, streams[1].stop().faults) == (0, {})
    assert hub.sorter.strangers.drops["unknown_session"] and hub.sorter.strangers.handshakes["rejected"]


def test_an_absent_site_is_hardly_polled_and_comes_back():
    hub = SharedHub()
    never = hub.sorter.add(Settings((key_of(9),)), ())
    never.send([frame(b"", 1, 2)], 0)
    assert (never.poll(0).deadline, never.snapshot(0).drops["site_absent"]) == (math.inf, 1)
    pair = hub.add(0)
    hub.run(1.5)
    pair.site.freeze(700)
    hub.run(60)
    before = pair.hub.core.polls
    hub.run(600)
    assert pair.hub.core.polls - before <= 11
    assert pair.hub.status.key_age is None
    hub.run(45)
    stream = Stream(pair.hub)
    hub.run(1)
    assert stream.stop().faults == {}


def test_packets_from_another_network_are_dropped_and_counted_until_it_is_allowed():
    hub = SharedHub()
    pair = hub.add(0, sources=(ip_network("10.99.1.0/30"),))
    hub.run(1.5)
    stream = Stream(pair.site)
    hub.run(0.5)
    assert stream.stop().received == 0
    assert pair.hub.status.drops["wrong_source"] == stream.sent
    assert sum("outside its networks" in notice for notice in pair.hub.notices) == 1
    hub.sorter.reconfigure(pair.hub.core.site, pair.hub.settings, (ip_network("10.0.0.0/8"),), hub.clock.now)
    assert Stream(pair.site).stop().faults == {}


@pytest.mark.parametrize("pps", [50, 2000], ids=["a call", "a heavy flow"])
def test_a_reload_takes_a_network_away_from_a_site_that_is_sending_from_it(pps):
    hub = SharedHub()
    pair = hub.add(0)
    hub.run(1.5)
    stream = Stream(pair.site, pps=pps, flows=1, sizes=(200,))
    hub.run(0.5)
    hub.sorter.reconfigure(
        pair.hub.core.site, pair.hub.settings, (ip_network("10.99.1.0/30"),), hub.clock.now
    )
    before = stream.received
    hub.run(0.3)
    assert stream.stop().received == before > 0
    assert pair.hub.status.drops["wrong_source"] == stream.lost


def frame_from(source):
    head = b"\x45" + bytes(11) if source.version == 4 else b"\x60" + bytes(7)
    return bytes(10) + head + source.packed + bytes(len(source.packed))


def test_beyond_its_own_networks_a_site_may_send_from_link_local_ones_alone():
    """Tries the start of every /16, and of every /24 around the site's own network."""
    starts = [
        ip_address(number.to_bytes(2).ljust(size, b"\0")) for size in (4, 16) for number in range(1 << 16)
    ]
    starts += [ip_address(f"10.99.{number}.0") for number in range(1, 256)]
    expected = ["10.99.0.0", "169.254.0.0", "::", *(f"{number:x}::" for number in range(0xFE80, 0xFEC0))]
    kept = source_filter(INNER).keep([*map(frame_from, starts)])
    assert list(kept) == [frame_from(ip_address(each)) for each in expected]


def near(*starts):
    return st.builds(
        lambda start, step: ip_address(start) + step, st.sampled_from(starts), st.integers(0, 15)
    )


ADDRESSES = near(
    "0.0.0.0", "169.253.255.250", "255.255.255.240", "::", "fe7f::", "fe80::", "ffff:" * 7 + "fff0"
)
NETWORKS = st.builds(
    lambda address, bits: ip_network((address, max(address.max_prefixlen - bits, 0)), strict=False),
    ADDRESSES,
    st.sampled_from([0, 1, 2, 3, 128]),
)


@settings(deadline=None)
@given(st.lists(NETWORKS, max_size=6), st.lists(ADDRESSES, max_size=20))
def test_the_filter_keeps_exactly_the_sources_that_some_network_holds(networks, sources):
    allowed = [each for each in sources if any(each in network for network in (*networks, *LINK_LOCAL))]
    assert list(source_filter(networks).keep([*map(frame_from, sources)])) == [*map(frame_from, allowed)]


def flood(hub, source_of, seconds, pps=1000):
    junk = initiation(key_of(5000))
    for number in range(int(seconds * pps)):
        hub.deliver([junk], Route(source_of(number)))
        hub.run(1 / pps)


def test_junk_from_everywhere_costs_a_bounded_effort_and_keeps_no_known_site_from_rekeying(macs):
    hub = SharedHub(absent=1000)
    pair = hub.add(0, rekey_after=1.0)
    hub.run(1.5)
    macs.clear()
    flood(hub, lambda number: f"host{number}:1", seconds=3)
    assert len(macs) < 3.5 * callers.MACS_PER_SECOND
    assert pair.hub.status.handshakes["completed"] >= 4
    assert sum(hub.sorter.strangers.handshakes.values()) == 3000


def test_one_hosts_junk_keeps_no_new_site_out():
    hub = SharedHub(absent=1000)
    flood(hub, lambda number: f"stranger:{number}", seconds=0.3)
    pair = hub.add(0)
    flood(hub, lambda number: f"stranger:{number}", seconds=1.5)
    assert pair.hub.status.up


def test_replays_from_everywhere_are_no_dearer_than_junk(macs):
    hub = SharedHub(absent=1000)
    recorded = initiation(key_of(1999))
    for number in range(1000):
        hub.deliver([recorded], Route(f"host{number}:1"))
    assert len(macs) < callers.MACS_PER_SECOND


@pytest.mark.slow
def test_a_site_that_floods_handshakes_is_limited_and_leaves_the_others_their_numbers():
    hub = SharedHub(absent=1000)
    for number in range(1000):
        hub.absent[number].receive([b""], Route("anywhere:1"), hub.clock.now)  # so that all have cores
    greedy = hub.absent[0]
    for _ in range(500):
        hub.deliver([initiation(key_of(1000), random.randbytes(8))], Route("greedy:1"))
    assert 100 < greedy.answers < 150
    assert sum(map(greedy.holds, range(1 << 16))) == 32


def answered(hub):
    return sum(site.answers > 0 for site in hub.absent)


def test_sites_that_dial_together_are_answered_one_by_one_and_a_connected_one_at_once():
    hub = SharedHub(absent=30)
    connected = hub.add(0).hub.core.site
    hub.run(1.5)
    arrivals = {Route(f"host{n}:1"): [initiation(key_of(1000 + n))] for n in range(30)}
    arrivals[Route("wan0")], before = [initiation(key_of(0))], connected.answers
    hub.hand_over(hub.sorter.sort(arrivals, False, hub.clock.now))
    assert (connected.answers, answered(hub)) == (before + 1, 0)
    for count in range(1, 31):
        hub.hand_over(hub.sorter.admit(hub.clock.now))
        assert answered(hub) == count == sum(site.answers for site in hub.absent[:count])
    assert not hub.sorter.waiting


def test_a_waiting_site_is_answered_once_for_its_latest_attempt_under_any_of_its_keys():
    hub, route = SharedHub(absent=30), Route("host:1")
    attempts = [initiation(key_of(1000), attempt=number) for number in range(1, 9)]
    arrivals, served = {route: [*attempts, initiation(key_of(5000))]}, []
    hub.hand_over(hub.sorter.sort(arrivals, False, hub.clock.now))
    for site, run, _ in hub.sorter.admit(hub.clock.now):
        site.receive(run, route, hub.clock.now)
        served += run
    assert served == attempts[-1:] and not hub.sorter.waiting


def test_the_line_is_bounded_and_junk_in_it_takes_turns_too(monkeypatch, macs):
    monkeypatch.setattr(sorter, "MAX_WAITING_ROUTES", 50)
    hub, junk = SharedHub(absent=500), initiation(key_of(5000))
    assert not [*hub.sorter.sort({Route(f"host{n}:1"): [junk] for n in range(80)}, False, hub.clock.now)]
    assert not [*hub.sorter.admit(hub.clock.now)]
    assert (len(macs), len(hub.sorter.waiting)) == (1000, 48)
    hub.deliver([], Route("nothing"))
    assert sum(hub.sorter.strangers.handshakes.values()) == 80


def test_a_site_whose_key_has_gone_is_cut_off_at_once():
    hub = SharedHub()
    pair = hub.add(0)
    hub.run(1.5)
    pair.hub.configure(keys=())
    stream = Stream(pair.site)
    hub.run(2)
    assert stream.stop().received == 0 and not pair.hub.status.up


def test_a_reload_gives_a_site_another_key_and_ends_the_session_of_the_old():
    hub = SharedHub()
    pair = hub.add(0)
    hub.run(1)
    pair.hub.configure(keys=(key_of(7),))
    hub.run(12)
    assert not pair.hub.status.up
    pair.site.configure(keys=(key_of(7),))
    hub.run(1.5)
    assert pair.hub.status.up


def test_a_session_number_is_one_sites_for_as_long_as_it_holds_it():
    numbers, first, second = shared.Shared(), Mock(), Mock()
    assert numbers.claim(7, first) and not numbers.claim(7, second)
    first.holds.return_value = False
    assert numbers.holder(7) is None
    assert numbers.claim(7, second) and numbers.holder(7) is second


def test_a_hub_over_its_memory_restarts_the_site_that_holds_most():
    memory, sites = shared.Shared(), [Mock(memory=mib << 20) for mib in (100, 120, 100, 100, 100)]
    for site in sites:
        site.restart.side_effect = lambda *_, site=site: memory.leave(site)
        memory.weigh(site, 0)
    assert [site.restart.call_count for site in sites] == [0, 1, 0, 0, 0]


def test_what_is_remembered_of_callers_is_bounded_and_goes_with_them(macs):
    known, own = callers.Callers(), [initiation(key_of(number)) for number in range(20)]
    for number in range(20):
        known.set_keys(number, (key_of(number),))
        known.remember(f"carrier:{number}", number)
    assert known.recall(own[0], "carrier:99") is None and len(macs) == callers.FREE_KEYS
    for port in range(100):
        known.remember(f"roamer{port}:1", 1)
    assert [known.recall(own[1], f"roamer{port}:1") for port in (0, 99)] == [None, 1]
    known.remove(1)
    assert known.recall(own[1], "roamer99:1") is None


def test_a_restarted_sites_buffers_are_freed_without_the_garbage_collector():
    hub = SharedHub()
    site = hub.add(0).hub.core.site
    hub.run(0.2)
    egress = weakref.ref(site._core._egress)
    site.restart("of a test", hub.clock.now)
    assert egress() is None


def test_a_site_that_never_dialled_can_be_removed():
    hub = SharedHub(absent=1)
    hub.sorter.remove(hub.absent[0])
    hub.deliver([initiation(key_of(1000))], Route("host:1"))
    assert (hub.absent[0].answers, hub.sorter.strangers.handshakes["rejected"]) == (0, 1)


def test_a_strangers_junk_is_counted_by_its_kind():
    hub = SharedHub(absent=1)
    hub.deliver(
        [b"", b"\x15", b"\x1f" + bytes(90), b"\x25" + bytes(90), b"\x15" + bytes(90)], Route("host:1")
    )
    assert hub.sorter.strangers.drops == {"malformed_datagram": 3, "unknown_version": 1, "unknown_session": 1}


def test_an_overlong_initiation_costs_no_mac(macs):
    hub = SharedHub(absent=1)
    hub.deliver([initiation(key_of(1000)) + bytes(1000)], Route("host:1"))
    assert (macs, hub.sorter.strangers.drops["malformed_datagram"]) == ([], 1)


def test_a_site_gets_only_so_many_answers_at_once():
    hub = SharedHub(absent=1)
    hub.deliver([initiation(key_of(1000), number.to_bytes(8)) for number in range(140)], Route("greedy:1"))
    assert hub.absent[0].answers == 128


def test_in_a_crowded_socket_only_the_site_that_fills_it_loses():
    hub = SharedHub()
    loud, quiet = hub.add(0), hub.add(1)
    shards = {loud: [], quiet: []}
    for pair, seen in shards.items():
        pair.links[0].up.tap = seen.append
    hub.run(1.5)
    arrivals = {Route(name): shards[loud][-1:] * 150 for name in "ab"} | {Route("c"): shards[quiet][-1:] * 5}
    for crowded, passed in ((False, [150, 150]), (True, [CROWDED_SHARE])):
        assert [len(run) for _, run, _ in hub.sorter.sort(arrivals, crowded, hub.clock.now)] == [*passed, 5]
    assert [pair.hub.status.drops["hub_busy"] for pair in shards] == [300 - CROWDED_SHARE, 0]


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["MAX_SITE_BYTES", "MAX_HUB_BYTES"])
def test_a_site_that_hoards_memory_starts_afresh_alone(monkeypatch, bound):
    monkeypatch.setattr(shared, bound, 2 << 20)
    hub = SharedHub()
    hoarder, other = hub.add(0), hub.add(1)
    hub.run(1.5)
    stream = Stream(other.site)
    for label in range(BINS):  # beginnings of frames that never end
        hoarder.site.inject(Kind.BARE, [PIECE.pack(label, FIRST_NUMBER, 0, 1300) + bytes(1300)])
        hub.run(0.0003)
        assert label % 256 or hoarder.hub.core.site.memory < 4 << 20
    hub.run(3)
    assert any("starting afresh, because" in notice for notice in hoarder.hub.notices)
    assert hoarder.hub.status.up
    assert stream.stop().faults == {}
