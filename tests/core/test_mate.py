"""MATE settles near the optimum of known cost curves, and stays there."""

import random
from functools import partial

import pytest

from smated.core.plan.mate import Mate
from tests.core.sim import Clock, Link, Pair, Stream, Transfer

LINKS = {"a": (10.0, 0.010), "b": (6.0, 0.020), "c": (4.0, 0.005)}  # capacity, delay


def cost(link, load):
    capacity, delay = LINKS[link]
    return load * (delay + 0.1 / (capacity - load))


def marginal(link, load, added):
    capacity, delay = LINKS[link]
    return delay + 0.1 * capacity / max(capacity - load - added, 0.01) ** 2


def optimum(total):
    """Water-filling: the level of marginal cost at which the links take the whole load."""

    def loads(level):
        return {
            link: max(c - (0.1 * c / (level - d)) ** 0.5, 0) if level > d else 0
            for link, (c, d) in LINKS.items()
        }

    low, high = 0, 100
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if sum(loads(middle).values()) < total else (low, middle)
    return sum(cost(link, load) for link, load in loads(low).items())


class Source:
    """One tunnel's bins, all on its first link to begin with."""

    def __init__(self, links, total, seed, bins=200):
        weights = [random.Random(seed * 1000 + index).expovariate(1) for index in range(bins)]
        self.loads = {index: total * weight / sum(weights) for index, weight in enumerate(weights)}
        self.homes = dict.fromkeys(self.loads, links[0])
        self.links, self.mate = links, Mate()

    def on(self, link):
        return {bin: load for bin, load in self.loads.items() if self.homes[bin] == link}

    def step(self, totals):
        marginals = {link: partial(marginal, link, totals[link]) for link in self.links}
        moves = self.mate.step(marginals, {link: self.on(link) for link in self.links})
        self.homes |= moves
        return len(moves)


def totals_of(sources):
    return {link: sum(sum(source.on(link).values()) for source in sources) for link in LINKS}


def run(sources, periods):
    """Every source acts at once, on the same measurement."""
    moved = 0
    for _ in range(periods):
        totals = totals_of(sources)
        moved += sum(source.step(totals) for source in sources)
    return moved


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "tunnels", [[("abc", 4)], [("abc", 9.5)], [("cba", 16)], [("ab", 8), ("bc", 5)], [("abc", 7), ("abc", 7)]]
)
def test_it_settles_near_the_optimum_and_then_moves_nothing(tunnels, seed):
    sources = [Source(links, total, seed + index) for index, (links, total) in enumerate(tunnels)]
    assert run(sources, 40) > 0
    assert sum(map(cost, LINKS, totals_of(sources).values())) < 1.02 * optimum(
        sum(total for _, total in tunnels)
    )
    assert run(sources, 40) == 0
    assert not any(source.mate.balancing for source in sources)


def test_a_passing_change_does_not_start_balancing():
    source = Source("abc", 9, 1)
    run([source], 40)
    assert source.step(totals_of([source]) | {"a": 9.9}) == 0
    assert run([source], 5) == 0


def test_a_lone_heavy_bin_finds_the_best_path_and_rests():
    source = Source("cba", 3.9, 1, bins=1)
    run([source], 10)
    assert source.homes == {0: "a"}
    assert run([source], 20) == 0


@pytest.mark.slow
def test_pinned_flows_settle_in_proportion_without_reordering():
    pair = Pair([Link(4), Link(2), Link(1)], protect=0, balance="flow")
    stream = Stream(pair.site, pps=480, flows=60, sizes=(1228,))  # 70% of the sum
    pair.run(8)
    settled, dropped = len(stream.delays), pair.site.traffic_class().queue_drops
    pair.run(3)
    late = [delay for delay in stream.delays[settled:] if delay > 0.045]
    assert len(late) < 15
    assert (pair.site.traffic_class().queue_drops, stream.disordered) == (dropped, 0)


@pytest.mark.slow
def test_two_tunnels_on_shared_links_both_settle():
    clock, links, others = Clock(), [Link(4), Link(1.5)], [Link(), Link()]
    for link, other in zip(links, others, strict=True):
        other.up.shares = link.up
    pairs = [
        Pair(each, protect=0, balance="flow", clock=clock, seed=seed)
        for seed, each in enumerate((links, others))
    ]
    streams = [
        Stream(pair.site, pps=180, flows=40, sizes=(1228,)) for pair in pairs
    ]  # an even split overloads one
    clock.run(10)
    counts = [(stream.sent, stream.received) for stream in streams]
    clock.run(4)
    for stream, (sent, received) in zip(streams, counts, strict=True):
        assert stream.received - received > 0.99 * (stream.sent - sent)
        assert sorted(stream.delays[received:])[-36] < 0.06
        assert not stream.disordered


def test_under_balance_flow_a_flow_keeps_to_one_path():
    pair = Pair([Link(3), Link(3)], protect=0, balance="flow")
    transfer = Transfer(pair.site)
    pair.run(3)  # in which it may try both
    before = [path.shards_sent["data"] for path in pair.site.status.paths]
    assert 2.5 < transfer.mbit(3) < 3
    assert [path.shards_sent["data"] in before for path in pair.site.status.paths].count(True) == 1


def test_a_call_takes_the_quickest_path_and_its_parity_the_next():
    pair = Pair([Link(delay_ms=40), Link(delay_ms=5), Link(delay_ms=20)], protect=1, settle=2)
    Stream(pair.site, pps=50, flows=1, sizes=(200,))
    pair.run(1)
    sent = [
        (bool(path.shards_sent["data"]), bool(path.shards_sent["parity"])) for path in pair.site.status.paths
    ]
    assert sent == [(False, False), (True, False), (False, True)]
