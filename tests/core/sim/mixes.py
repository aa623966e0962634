"""Seeded random mixes of awkward links. `make bench ARGS=mixes` surveys many."""

import random
from typing import NamedTuple

from tests.core.sim import Link, Pair, Transfer, call

KINDS = {
    "deep": {"buffer_ms": 500},
    "shallow": {"buffer_ms": 4},
    "jittery": {"jitter_ms": 15},
    "lossy": {"loss": 0.01},
    "slotted": {"jitter_ms": 8, "slot_ms": 5, "buffer_ms": 500},
    "bursty": {"loss": 0.01, "burst": 8},
    "reordering": {"overtaken": 0.03, "overtaken_ms": 12, "duplicate": 0.02},
    "policed": {"police_kb": 100},
    "handing over": {},
    "stalling": {},
    "lengthening": {},
    "changing": {},
}
SECONDS, WARMUP = 6, 8


class Result(NamedTuple):
    links: list
    of_sum: float
    of_best: float
    call_ms: float  # 95th percentile, beyond the quickest link's delay


def measure(seed, scale):
    """Four TCP flows and a call, under protect = "auto"."""
    source = random.Random(seed)
    kinds = source.choices(list(KINDS), k=source.randint(2, 4))
    links = [
        Link(round(source.uniform(10, 40) * scale, 1), source.randint(5, 40), **KINDS[kind]) for kind in kinds
    ]
    for lane in (link.up for link in links if link.up.police_kb):
        lane.mbit, lane.police_mbit = 6 * lane.mbit, lane.mbit
    pair = Pair(links, protect="auto", seed=seed)
    transfer = Transfer(pair.site, flows=4)
    pair.run(WARMUP / 2)
    for kind, link in zip(kinds, links, strict=True):
        if kind == "lengthening":
            link.up.delay_ms += 25
        elif kind == "changing":
            link.up.mbit *= source.choice((0.4, 2))
        elif kind == "handing over":
            for when in (pair.clock.now + step * 5 + source.random() for step in range(2)):
                pair.clock.at(when, vars(link.up).update, {"cut": True})
                pair.clock.at(
                    when + 0.3, vars(link.up).update, {"cut": False, "delay_ms": source.randint(5, 40)}
                )
        elif kind == "stalling":
            for when in (pair.clock.now + step * 3 + source.random() for step in range(4)):
                pair.clock.at(when, setattr, link.up, "stalled_until", when + 0.12)
    pair.run(WARMUP / 2)
    voice = call(pair.site)
    mbit, rates = transfer.mbit(SECONDS), [link.up.police_mbit or link.up.mbit for link in links]
    described = list(zip(kinds, rates, [link.up.delay_ms for link in links], strict=True))
    extra = voice.stop().delay_ms(0.95) - min(link.up.delay_ms for link in links)
    return Result(described, round(mbit / sum(rates), 2), round(mbit / max(rates), 2), round(extra))
