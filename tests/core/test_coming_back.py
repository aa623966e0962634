"""Whatever has happened to either end, traffic flows again; and of two sites with one key, one keeps it."""

import os

import pytest
from hypothesis import HealthCheck, Phase, settings, stateful
from hypothesis import strategies as st

from smated.core.session import listener
from smated.core.settings import PathSettings
from smated.core.wire.control import Control, Report
from smated.core.wire.header import Kind
from tests.core.sim import Link, Pair, Stream, call
from tests.core.sim.history import History, Memory
from tests.core.sim.network import Route

BACK_WITHIN_SECONDS = 5
HISTORIES = int(os.environ.get("SMATED_HISTORIES", 4))  # for each pairing of releases
ENDS = ("site", "hub")
STRANGER = Route("stranger")


@pytest.fixture(params=[None, *ENDS], ids=["both current", "released site", "released hub"])
def cores(request, released_core):
    return {request.param: released_core} if request.param else {}


def trickle(pair):
    return [Stream(end, pps=10, flows=1, sizes=(100,)) for end in (pair.site, pair.hub)]


def talk(pair, seconds):
    streams = trickle(pair)
    pair.run(seconds)
    return [stream.stop(0) for stream in streams]


def assert_comes_back(pair, *old_streams):
    """Also for flows that ran before, whose frames' numbers either end may remember."""
    streams = [*old_streams, *trickle(pair)]
    pair.run(BACK_WITHIN_SECONDS)
    before = [(stream.lost, stream.disordered) for stream in streams]
    pair.run(0.5)
    for stream in streams:
        stream.stop(0)
    pair.run(0.1)
    for stream, (lost, disordered) in zip(streams, before, strict=True):
        assert stream.lost <= lost
        assert (stream.disordered, stream.garbled) == (disordered, 0)


def record_initiations(pair):
    seen = []
    for link in pair.links:
        link.up.tap = lambda datagram: datagram[0] == Kind.INITIATION and seen.append(datagram)
    return seen


@pytest.mark.parametrize("away", [1, 4])
def test_a_site_returns_to_a_hub_that_kept_running(cores, away):
    pair = History([Link(), Link()], cores)
    talk(pair, 2)
    pair.move()
    talk(pair, away)
    assert pair.hub.status.up
    pair.move()
    assert_comes_back(pair)


@pytest.mark.parametrize("clock_too", [True, False])
@pytest.mark.parametrize("name", ENDS)
def test_an_end_is_restored_while_its_keys_still_hold(cores, name, clock_too):
    """The idle backup's counters soon catch up, while those of the busy path and of the flows do not."""
    pair = History([Link(), Link()], cores, paths={1: {"role": "backup", "metered": True}}, protect=0)
    memory = Memory(getattr(pair, name))
    streams = trickle(pair)
    for stream in streams:
        stream._pps = 300
    pair.run(1.5)
    for stream in streams:
        stream._pps = 10
    memory.restore(clock_too=clock_too)
    assert_comes_back(pair, *streams)


@pytest.mark.parametrize("name", ENDS)
def test_an_end_is_restored_after_many_rekeys(cores, name):
    pair = History([Link(), Link()], cores, rekey_after=0.3)
    memory = Memory(getattr(pair, name))
    pair.run(25)
    assert 2 * pair.site.status.handshakes["completed"] > listener._ATTEMPT_WINDOW
    for end in (pair.site, pair.hub):
        end.configure(rekey_after=120)
    memory.restore(clock_too=True)
    assert_comes_back(pair)


@pytest.mark.slow
def test_after_any_history_traffic_flows_again(cores):
    ends = st.sampled_from(ENDS)
    pauses = st.sampled_from([0.0, 0.015, 0.1, 0.7, 2.5])

    class Machine(stateful.RuleBasedStateMachine):
        pair = None

        @stateful.initialize(seed=st.integers(0, 999), rekey_after=st.sampled_from([1, 120]), pause=pauses)
        def start(self, seed, rekey_after, pause):
            links = [Link(delay_ms=5), Link(delay_ms=30)]
            self.pair = History(links, cores, seed=seed, rekey_after=rekey_after, settle=0)
            self.initiations = record_initiations(self.pair)
            self.pair.run(pause)
            self.memories = [Memory(self.pair.site), Memory(self.pair.hub)]

        @stateful.rule(name=ends, pause=pauses)
        def restart(self, name, pause):
            getattr(self.pair, name).restart()
            talk(self.pair, pause)

        @stateful.rule(pause=pauses)
        def move(self, pause):
            self.pair.move()
            talk(self.pair, pause)

        @stateful.rule(name=ends, pause=pauses)
        def save(self, name, pause):
            self.memories.append(Memory(getattr(self.pair, name)))
            talk(self.pair, pause)

        @stateful.rule(which=st.integers(0, 99), clock_too=st.booleans(), pause=pauses)
        def restore(self, which, clock_too, pause):
            self.memories[which % len(self.memories)].restore(clock_too=clock_too)
            talk(self.pair, pause)

        @stateful.rule(names=st.sampled_from(["a", "b", "ab", "cb"]), pause=pauses)
        def reload(self, names, pause):
            paths = [PathSettings(name, ends=f"wan{number}") for number, name in enumerate(names)]
            self.pair.site.configure(paths=tuple(paths))
            talk(self.pair, pause)

        @stateful.rule(pause=pauses)
        def replay_handshakes(self, pause):
            for datagram in list(self.initiations):
                self.pair.hub.receive(datagram, STRANGER)
            talk(self.pair, pause)

        def teardown(self):
            if self.pair:
                assert_comes_back(self.pair)

    budget = settings(
        max_examples=HISTORIES,
        stateful_step_count=8,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    stateful.run_state_machine_as_test(Machine, settings=budget)


def test_old_handshakes_get_no_answer_while_the_site_is_away():
    pair = Pair([Link(), Link()], rekey_after=0.3, settle=0)
    initiations = record_initiations(pair)
    pair.run(25)
    assert len(initiations) > listener._ATTEMPT_WINDOW
    recorded, before = initiations[:-2], pair.hub.status.handshakes["replayed"]
    for link in pair.links:
        link.set(cut=True)
    talk(pair, 2)
    assert not pair.hub.status.up
    for datagram in recorded:
        pair.hub.receive(datagram, STRANGER)
    assert pair.hub.status.handshakes["replayed"] - before == len(recorded)


def test_a_report_of_shards_never_sent_ends_the_use_of_those_keys():
    pair = Pair([Link()])
    pair.site.inject(Kind.POLL, [Control(report=Report(5000, 0, 0, 0, 0, 0)).encode()])
    pair.run(0.05)
    assert pair.hub.status.key_age is None
    assert_comes_back(pair)


def test_a_short_outage_of_every_path_keeps_the_association():
    pair = Pair([Link(), Link()])
    call(pair.site)
    pair.outage(0, 1, seconds=1.2)
    assert pair.site.notices.count("connected to the hub") == 1


@pytest.mark.parametrize("busy", [True, False])
@pytest.mark.parametrize("released_sites", [True, False])
def test_a_second_site_with_the_key_is_refused_until_the_first_has_gone(busy, released_sites, released_core):
    pair = History([Link(), Link(delay_ms=40)], {"site": released_core} if released_sites else {})
    streams = trickle(pair) if busy else []
    twin = pair.add_twin(delay_ms=2)
    pair.run(6)
    streams = streams or trickle(pair)
    pair.run(1)
    assert [stream.stop(0.2).faults for stream in streams] == [{}, {}]
    assert (twin.site.strays, twin.site.status.up, pair.hub.status.key_conflict) == ([], False, True)
    assert sum("refused a second site" in each and "twin" in each for each in pair.hub.notices) == 1
    if not released_sites:
        assert (twin.site.status.key_conflict, pair.site.status.key_conflict) == (True, False)
        assert any("the hub refuses this site" in each for each in twin.site.notices)

    pair.outage(0, 1, seconds=0.8)
    assert (pair.site.status.up, twin.site.status.up) == (True, False)

    pair.site.freeze(1000)
    twin.site.listeners = pair.site.listeners
    assert_comes_back(twin)
    pair.run(10)
    assert not pair.hub.status.key_conflict


def test_two_sites_that_start_together_settle_on_one():
    pair = History([Link(delay_ms=300)], settle=0)
    twin = pair.add_twin(delay_ms=280)
    pair.run(10)
    assert pair.site.status.up != twin.site.status.up
    assert pair.hub.notices.count("connected to the site") == 1


@pytest.mark.parametrize("dead_for", [0, 0.5])
@pytest.mark.parametrize("busy", [True, False])
def test_a_restarted_site_is_back_as_soon_as_with_a_hub_that_asks_nothing(released_core, busy, dead_for):
    def seconds_to_return(cores):
        pair = Pair([Link(), Link(delay_ms=300)], cores=cores, settle=3)
        if busy:
            call(pair.hub)
        pair.site.freeze(dead_for)
        pair.run(dead_for)
        pair.site.restart()
        started = pair.clock.now
        while not pair.site.status.up and pair.clock.now - started < BACK_WITHIN_SECONDS:
            pair.run(0.01)
        return pair.clock.now - started

    one_unanswered_poll = 0.0 if busy and dead_for else 0.08
    assert seconds_to_return({}) <= seconds_to_return({"hub": released_core}) + one_unanswered_poll + 0.011
