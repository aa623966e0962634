"""A segmentation offload spoils batches of datagrams, and reports no error."""

import pytest

from smated.core.output import Singly
from smated.linux.packets.engine.outbox import equal_runs
from tests.core.sim import Link, Pair, Stream, Transfer, call

FAULTS = {
    "every batch": lambda run: run if len(run) == 1 else [],
    "large batches": lambda run: run if len(run) < 4 else [],
    "all but the first of each": lambda run: run[:1],
}


class Offloading(Pair):
    """`faults` says, for an end and a link's name, what is left of a batch."""

    def __init__(self, links, **options):
        self.faults = {}
        super().__init__(links, **options)

    def transmit(self, sender, route, datagrams):
        fault = self.faults.get((sender, route.name))
        if fault and not isinstance(datagrams, Singly):
            datagrams = [each for run in equal_runs(list(datagrams)) for each in fault(run)]
        super().transmit(sender, route, datagrams)


def batching(end):
    return [path.batching for path in end.status.paths]


@pytest.mark.parametrize(("fault", "end"), [*zip(FAULTS, ("site", "hub", "site"), strict=True)])
def test_a_path_that_loses_batches_sends_singly_and_carries_its_share_again(fault, end):
    pair = Offloading([Link(20), Link(20)], protect=0)
    sender = getattr(pair, end)
    pair.faults[sender, "wan1"] = FAULTS[fault]
    assert Transfer(sender).mbit(1, warmup=5) > 30
    assert batching(sender) == [True, False] and batching(pair.other(sender)) == [True, True]
    assert sum("path wan1 loses batches" in text for text in sender.notices) == 1


def test_a_released_peer_confirms_the_probes_too(released_core):
    pair = Offloading([Link(10)], protect=0, cores={"hub": released_core})
    pair.faults[pair.site, "wan0"] = FAULTS["every batch"]
    assert Transfer(pair.site).mbit(1, warmup=4) > 7


def test_batches_are_tried_again_rarely_and_at_no_cost_to_traffic(monkeypatch):
    monkeypatch.setattr("smated.core.paths.health.offload._RETRY_SECONDS", 10)
    pair, batches = Offloading([Link(5)], protect=0), []
    pair.faults[pair.site, "wan0"] = lambda run: run if len(run) == 1 else batches.append(run) or []
    large = Stream(pair.site, pps=20, sizes=(9000,))
    pair.run(3)
    large.stop()
    assert batching(pair.site) == [False]
    batches.clear()
    large = Stream(pair.site, pps=20, sizes=(9000,))
    pair.run(10)
    assert large.stop().faults == {} and len(batches) == 1

    pair.faults.clear()
    call(pair.site)
    pair.run(11)
    assert batching(pair.site) == [True] and "path wan0 passes batches again" in pair.site.notices


@pytest.mark.parametrize(
    "trouble",
    [{"loss": 0.15, "burst": 4}, {"buffer_ms": 2}, {"police_mbit": 2, "police_kb": 4}, {"mtu": 1000}],
    ids=str,
)
def test_other_causes_of_loss_are_not_blamed_on_batches(trouble):
    pair = Pair([Link(5)], protect=0)
    pair.links[0].set(**trouble)
    Stream(pair.site, pps=40, sizes=(9000,))
    pair.run(12)
    assert pair.site.path(0).shards_lost > 0 and batching(pair.site) == [True]
