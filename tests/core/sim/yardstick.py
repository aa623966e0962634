"""Steady, shared, policed and moving links, by which to judge a change to the rate controller.

`python -m tests.core.sim.yardstick [NAME...]` prints a line for each case whose name has one of the words.
"""

import sys
from typing import NamedTuple

from tests.core.sim import Link, Pair, Stream, Transfer
from tests.core.sim.radio import CELLS, Radio, drive
from tests.core.sim.rival import Rival

WARMUP, SECONDS, MOVING_SECONDS = 6, 6, 20
_CHANGE_AT = 3  # seconds into the warm-up
_DEADLINE_SECONDS = 0.15


class Result(NamedTuple):
    use: float  # TCP's goodput over what the links have for us; headers and the call take about a tenth
    call_ms: float  # one way, 95th percentile
    call_missed: float  # the share that was lost, or too late to play


def _load(pair, mbit, seconds=SECONDS, warmup=WARMUP):
    transfer = Transfer(pair.site, flows=4)
    pair.run(warmup)
    voice = Stream(pair.site, pps=50, flows=1, sizes=(100,))
    use = transfer.mbit(seconds) / mbit
    transfer.stop()
    voice.stop()
    late = sum(delay > _DEADLINE_SECONDS for delay in voice.delays)
    return Result(use, voice.delay_ms(0.95), (voice.lost + late) / voice.sent)


def _one_link(share, link, **change):
    """A link that has `share` Mbit/s for us, once it has changed."""

    def case(seed):
        pair = Pair([Link(**link)], protect="auto", seed=seed)
        pair.clock.at(pair.clock.now + _CHANGE_AT, vars(pair.links[0].up).update, change)
        return _load(pair, share)

    return case


def _one_bottleneck(seed):
    first, second = Link(8, 10, buffer_ms=300), Link(8, 25)
    second.up.shares = first.up
    return _load(Pair([first, second], protect="auto", seed=seed), 8)


def _rival(is_first):
    def case(seed):
        pair = Pair([Link(8, 15, buffer_ms=100)], protect="auto", seed=seed, settle=0)
        pair.links[0].up.cut = is_first
        pair.clock.at(pair.clock.now + (0 if is_first else 5), Rival, pair.links[0].up, pair)
        pair.run(3)
        pair.links[0].up.cut = False
        return _load(pair, 8 / 2, seconds=2 * SECONDS, warmup=2 * WARMUP)

    return case


def moving(cells, mbit, seed, seconds):
    """A pair whose uplinks move, and the rate that they have in all for `seconds` after the warm-up."""
    pair = Pair([Link(0, 25 + 5 * number) for number in range(len(cells))], protect="auto", seed=seed)
    start = pair.clock.now + WARMUP
    for cell, link in zip(cells, pair.links, strict=True):
        link.up.shares = Radio(drive(f"{cell} {seed}", mbit, cell, WARMUP + seconds + 30), pair.clock.now)
    return pair, sum(link.up.shares.mbit(start, start + seconds) for link in pair.links)


def _moving(*cells):
    return lambda seed: _load(*moving(cells, 6, seed, MOVING_SECONDS), MOVING_SECONDS)


CASES = {
    "steady, deep buffer": _one_link(8, {"mbit": 8, "buffer_ms": 500}),
    "steady, small buffer": _one_link(8, {"mbit": 8, "buffer_ms": 4}),
    "steady, jitter": _one_link(8, {"mbit": 8, "jitter_ms": 15, "slot_ms": 5}),
    "steady, 2% loss": _one_link(8, {"mbit": 8, "loss": 0.02}),
    "steady, far": _one_link(4, {"mbit": 4, "delay_ms": 100, "buffer_ms": 300}),
    "steady, longer route": _one_link(8, {"mbit": 8}, delay_ms=45),
    "steady, slower": _one_link(2, {"mbit": 8}, mbit=2),
    "steady, faster": _one_link(8, {"mbit": 2}, mbit=8),
    "shared by two paths": _one_bottleneck,
    "shared with a later rival": _rival(is_first=False),
    "shared with an earlier rival": _rival(is_first=True),
    "policed": _one_link(4, {"mbit": 24, "police_mbit": 4, "police_kb": 150}),
    "policed suddenly": _one_link(2, {"mbit": 8}, police_mbit=2, police_kb=50),
    **{f"moving, {cell} cell": _moving(cell) for cell in CELLS},
    "moving, three cells": _moving(*CELLS),
}

if __name__ == "__main__":
    for name, case in CASES.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            use, call_ms, missed = case(seed=1)
            print(f"{name:30} use {use:4.0%}   call {call_ms:4.0f} ms   missed {missed:6.2%}", flush=True)
