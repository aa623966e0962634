"""Any t paths may fail or be tampered with, and no packet is lost."""

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from smated.core.plan.protection import parity_for
from smated.core.settings import TrafficClass
from smated.core.wire.header import Kind
from tests.core.sim import Link, Pair, Stream, Transfer, call
from tests.core.sim.stream import MARKER

FAULTS = (
    {"cut": True},
    {"loss": 0.5},
    {"corrupt": 0.3, "replay": 0.5},
    {"delay_ms": 900},
    {"jitter_ms": 80, "reorders": True},
    {"mtu": 700},
    {"mbit": 0.05},
)
VOICE = TrafficClass("voice", protect=2, dscp=(46,))


@st.composite
def trials(draw):
    count = draw(st.integers(2, 6) | st.integers(2, 16))
    protect = draw(st.integers(1, min(count - 1, 4)))
    delays = draw(st.lists(st.integers(1, 60), min_size=count, max_size=count))
    faulty = draw(st.permutations(range(count)))[:protect]
    lanes = st.sampled_from([("up",), ("down",), ("up", "down")])
    return protect, delays, [(number, draw(lanes), draw(st.sampled_from(FAULTS))) for number in faulty]


@pytest.mark.slow
@settings(
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
@given(
    trials(),
    st.lists(st.integers(40, 9000), min_size=1, max_size=4),
    st.sampled_from(["auto", "flow"]),
    st.integers(),
)
def test_every_packet_arrives_once_and_in_order_whatever_t_paths_do(trial, sizes, balance, seed):
    protect, delays, faults = trial
    pair = Pair(
        [Link(delay_ms=delay) for delay in delays], protect=protect, balance=balance, seed=seed, settle=1
    )
    streams = [Stream(end, pps=100, sizes=sizes) for end in (pair.site, pair.hub)]
    pair.run(0.2)
    for number, lanes, fault in faults:
        for lane in lanes:
            vars(getattr(pair.links[number], lane)).update(fault)
    pair.run(1)
    assert [stream.stop().faults for stream in streams] == [{}, {}]


def test_the_papers_five_paths_take_turns_with_parity():
    """Its Example 1: each round has four data shards and one parity, on the next path each time."""
    pair = Pair([Link() for _ in range(5)], protect=1)
    sent = []
    for number, link in enumerate(pair.links):
        link.up.tap = lambda datagram, number=number: sent.append((number, datagram[0]))
    Stream(pair.site, pps=250, flows=1, sizes=(5450,))  # heavy, and four shards to a packet
    pair.run(1)
    sent.clear()
    pair.run(0.06)
    shards = [shard for shard in sent if shard[1] in (Kind.COVERED, Kind.PARITY)]
    rounds = [shards[at : at + 5] for at in range(0, len(shards), 5)]
    assert len(rounds) == 15
    assert all(sorted(number for number, _ in each) == [0, 1, 2, 3, 4] for each in rounds)
    assert all([kind for _, kind in each] == [Kind.COVERED] * 4 + [Kind.PARITY] for each in rounds)
    turns = [each[-1][0] for each in rounds]
    assert sorted(turns[:5]) == [0, 1, 2, 3, 4]
    assert turns == turns[:5] * 3


@pytest.mark.parametrize(("count", "protect"), [(3, 1), (5, 1), (5, 2), (8, 4)])
def test_capacity_is_k_less_t_of_k(count, protect):
    pair = Pair([Link() for _ in range(count)], protect=protect)
    stream = Stream(pair.site, pps=2000, flows=120, sizes=(300,))
    pair.run(0.5)
    assert stream.stop().faults == {}
    data, parity = (
        sum(path.shards_sent[kind] for path in pair.site.status.paths) for kind in ("data", "parity")
    )
    assert data / (data + parity) == pytest.approx((count - protect) / count, abs=0.02)


def test_protection_re_forms_down_to_the_last_path():
    pair = Pair([Link(delay_ms=delay) for delay in (10, 15, 20, 25)], protect=1)
    stream, in_force = Stream(pair.site), []
    for link in pair.links[:3]:
        link.set(cut=True)
        pair.run(1)
        in_force.append(pair.site.traffic_class().protect_in_force)
    assert stream.stop().faults == {}
    assert in_force == [1, 1, 0]


def test_without_parity_a_cut_loses_packets_and_says_how_many():
    pair = Pair([Link(), Link()], protect=0)
    stream = Stream(pair.site)
    pair.run(0.5)
    pair.outage(0)
    assert set(stream.stop().faults) == {"lost"}
    assert pair.hub.traffic_class().packets_lost == stream.lost


@pytest.mark.slow
def test_only_what_never_arrives_counts_as_repaired():
    pair = Pair([Link(delay_ms=5), Link(delay_ms=40)], protect=1)
    Stream(pair.site, pps=300, flows=1, sizes=(1500,))
    pair.run(2.5)
    assert pair.hub.traffic_class().shards_repaired == 0
    pair.outage(0)
    assert pair.hub.traffic_class().shards_repaired > 0


def test_tampering_is_held_against_its_path_and_nothing_is_readable():
    pair = Pair([Link(), Link(corrupt=0.2), Link()], protect=1)
    seen = []
    for link in pair.links:
        link.up.tap = seen.append
    stream = Stream(pair.site)
    pair.run(2)
    assert stream.stop().faults == {}
    assert [path.authentication_failures > 0 for path in pair.hub.status.paths] == [False, True, False]
    assert not any(MARKER in datagram or b"\x0a\x63\x00\x02" in datagram for datagram in seen)


def test_data_does_not_wait_for_its_round():
    pair = Pair([Link(delay_ms=10) for _ in range(4)], protect=1)
    stream = call(pair.site)
    pair.run(1)
    assert stream.stop().delay_ms(1.0) < 11.5  # the simulator takes a millisecond to wake both ends


def test_a_gap_holds_up_no_other_flow():
    pair = Pair([Link()], protect=0)
    bulk, other = Transfer(pair.site), call(pair.site)
    pair.links[0].set(mbit=3, loss=0.03)
    pair.run(3)
    bulk.stop()
    assert pair.hub.traffic_class().resequencing_seconds > 1
    assert other.stop().delay_ms(0.5) < 25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["site", "hub"])
def test_a_pause_of_one_end_is_no_failure_and_loses_nothing(name):
    pair = Pair([Link(delay_ms=delay) for delay in (5, 20, 40)], protect=1)
    up, down = Stream(pair.site), Stream(pair.hub)
    pair.run(0.5)
    getattr(pair, name).freeze(0.15)
    pair.run(1)
    assert up.stop().faults == down.stop().faults == {}
    assert [path.failures for path in getattr(pair, name).status.paths] == [0, 0, 0]


@pytest.mark.slow
def test_after_a_failure_under_load_parity_gives_way_before_data():
    pair = Pair([Link(2) for _ in range(4)], protect=1)
    warmup = Stream(pair.site, pps=400, flows=40, sizes=(1328,))
    pair.run(4)
    warmup.stop(0)
    stream = Stream(pair.site, pps=400, flows=40, sizes=(1328,))
    pair.run(1)
    pair.outage(1, seconds=2, rest=0)
    assert pair.site.traffic_class().shedding
    pair.run(3)
    assert not pair.site.traffic_class().shedding
    assert stream.stop().faults == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "mbit", "fault", "options"),
    [
        (2, 2.5, {"mbit": 0.5}, {}),
        (2, 2.5, {"mbit": 2}, {}),
        (3, 6.5, {"delay_ms": 400}, {}),
        (3, 7.5, {"mtu": 600}, {}),
        (3, 5, {"cut": True}, {"balance": "flow"}),
        (3, 5, {"mbit": 0.5}, {"balance": "flow"}),
    ],
    ids=str,
)
def test_parity_gives_way_to_a_path_that_weakens_and_returns_with_it(count, mbit, fault, options):
    pair = Pair([Link(5) for _ in range(count)], protect=1, **options)
    stream = Stream(pair.site, pps=mbit * 1e6 / 8 / 1200, sizes=(1200,), flows=50 if options else 4)
    pair.run(3)
    pair.links[0].set(**fault)
    pair.run(10)
    pair.links[0].set(mbit=5, delay_ms=10, mtu=1500, cut=False)
    pair.run(18)
    assert pair.site.traffic_class().protect_in_force == 1
    assert stream.stop().faults == {}


def test_a_feed_that_outgrows_the_bound_gives_up_its_parity_until_it_fits_again():
    pair = Pair([Link(2), Link(2)], protect=1)
    fitting, extra = (Stream(pair.site, pps=pps, flows=1, sizes=(1328,)) for pps in (50, 230))
    pair.run(4)
    status = pair.site.traffic_class()
    assert (status.protect_in_force, status.shedding) == (0, True)
    assert 0 < extra.stop(2.5).lost < 10
    assert pair.site.traffic_class().protect_in_force == 1
    assert fitting.stop().faults == {}


def test_a_download_that_outgrows_the_bound_loses_packets_and_keeps_its_parity():
    pair = Pair([Link(2), Link(2)], protect=1)
    Transfer(pair.site, flows=2)
    assert {pair.run(0.1) or pair.site.traffic_class().protect_in_force for _ in range(40)} == {1}
    assert pair.site.traffic_class().queue_drops > 0


@pytest.mark.slow
def test_a_protection_path_carries_all_the_parity_and_data_only_when_alone():
    pair = Pair([Link(), Link(), Link()], protect=1, paths={2: {"role": "protection"}})
    streams = Stream(pair.site), Stream(pair.hub, pps=400, flows=1, sizes=(1500,))
    pair.run(1)
    for end in (pair.site, pair.hub):
        assert [bool(path.shards_sent["parity"]) for path in end.status.paths] == [False, False, True]
        assert [bool(path.shards_sent["data"]) for path in end.status.paths] == [True, True, False]
    for link in pair.links[:2]:
        link.set(cut=True)
        pair.run(1)
    assert [stream.stop().faults for stream in streams] == [{}, {}]


@pytest.mark.slow
@pytest.mark.parametrize(
    "traffic", [{"pps": 1500, "flows": 200, "sizes": (300,)}, {"pps": 200, "flows": 1, "sizes": (2760,)}]
)
def test_parity_follows_the_shares(traffic):
    pair = Pair([Link(), Link(), Link()], protect=1, paths={0: {"parity_share": 3}})
    Stream(pair.site, **traffic)
    pair.run(1)
    before = [path.shards_sent["parity"] for path in pair.site.status.paths]
    pair.run(1)
    parity = [
        path.shards_sent["parity"] - count for path, count in zip(pair.site.status.paths, before, strict=True)
    ]
    assert [count / sum(parity) for count in parity] == pytest.approx([0.6, 0.2, 0.2], abs=0.08)


@pytest.mark.slow
def test_a_class_keeps_its_own_protection_beside_unprotected_bulk():
    pair = Pair([Link(2, 10), Link(2, 20), Link(1, 30)], protect=0, classes=(VOICE,))
    Transfer(pair.hub, flows=2)  # the hub has adopted the classes
    pair.run(3)
    voice = call(pair.hub, dscp=46)
    for numbers in ((0, 1), (0, 2), (1, 2)):
        pair.outage(*numbers, seconds=0.6)
    assert voice.stop().faults == {}
    assert pair.site.traffic_class("voice").packets_received == voice.sent


@pytest.mark.slow
def test_auto_gives_a_download_the_bond_and_a_call_its_parity():
    pair = Pair([Link(4, 10), Link(3, 15), Link(2, 20)], protect="auto")
    download = Transfer(pair.hub)
    assert download.mbit(3, warmup=4) > 0.86 * 9
    voice = call(pair.hub)
    for number in range(3):
        pair.outage(number, seconds=0.6)
    assert voice.stop().faults == {}


def test_auto_adds_parity_as_loss_rises():
    pair = Pair([Link(loss=0.05) for _ in range(4)], protect="auto")
    Stream(pair.site, pps=100)
    pair.run(5)
    assert pair.site.traffic_class().protect_in_force >= 2


@pytest.mark.parametrize(
    ("losses", "parity"),
    [
        ([0, 0, 0], 1),
        ([0.9, 0, 0], 1),
        ([0.02] * 3, 1),
        ([0.05] * 3, 2),
        ([0.2] * 8, 4),
        ([0.5] * 2, 1),
        ([], 1),
    ],
)
def test_parity_for_a_tenth_of_a_percent(losses, parity):
    assert parity_for(losses) == parity


def test_parity_that_a_pause_held_back_leaves_before_any_later_shard():
    """Or the later shard would tell the peer that nothing more can come for the round."""
    pair, kinds = Pair([Link(), Link(), Link()], protect=1), []
    for link in pair.links:
        link.up.tap = lambda datagram: kinds.append(datagram[0])
    busy = Stream(pair.site, pps=900, flows=1, sizes=(60,))  # so that rounds stay open
    pair.run(0.1)
    busy.stop(0.005)
    kinds.clear()
    Stream(pair.site, pps=100, flows=1, sizes=(200,))
    pair.run(0.001)
    pair.site.freeze(0.015)
    pair.run(0.016)
    assert [kind for kind in kinds if kind > Kind.POLL][:3] == [Kind.COVERED, Kind.PARITY, Kind.COVERED]


@pytest.mark.parametrize("seed", [9, 16])
def test_a_backlog_behind_a_faulty_paths_loss_trial_is_no_congestion(seed):
    pair = Pair([Link(delay_ms=delay) for delay in (24, 5, 18, 34, 49, 52)], protect=4, seed=seed, settle=1)
    stream = Stream(pair.hub, pps=100, sizes=(786, 170, 4193))
    pair.run(0.2)
    for number, fault in ((5, {"mtu": 700}), (2, {"cut": True}), (3, {"corrupt": 0.3}), (1, {"loss": 0.5})):
        vars(pair.links[number].down).update(fault)
    pair.run(1.5)
    assert stream.stop().faults == {}
