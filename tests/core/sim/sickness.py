"""Seeded trials of the sixth promise. `python -m tests.core.sim.sickness [COUNT]` runs many.

A trial draws links, traffic and a lasting fault of one link. It runs them, and again with that link
unplugged, and compares. While the fault lasts it also cuts whatever status says could be cut.
"""

import random
import sys
from typing import NamedTuple

from tests.core.sim import Link, Pair, Stream, Transfer, Video, call

FAULTS = ("throttle", "delay", "loss", "one-way loss", "size", "flapping", "stalls")
SETTLE_SECONDS = 6  # for the fault to be noticed, and TCP to recover
ABOUT_AS_WELL = 0.8


class Trial(NamedTuple):
    seed: int
    links: list  # of (Mbit/s, delay, buffer); the first is the sick one
    protect: int | str
    traffic: str
    fault: str
    onset: float


class Outcome(NamedTuple):
    mbit: float
    lost: float  # the share of the call and the video
    delay_ms: float  # theirs, 99th percentile


def draw(seed):
    source = random.Random(seed)
    links = [
        (round(source.uniform(1, 2), 1), source.randint(5, 35), source.choice((60, 300, 2000)))
        for _ in range(source.randint(2, 4))
    ]
    protect, traffic = source.choice((0, 1, 1, 1, "auto")), source.choice(("download", "video"))
    return Trial(seed, links, protect, traffic, FAULTS[seed % len(FAULTS)], source.choice((0, 4)))


def afflict(pair, fault, seconds):
    link, source, start = pair.links[0], random.Random(pair.random.random()), pair.clock.now
    match fault:
        case "unplugged":
            link.set(cut=True)
        case "throttle":
            link.set(mbit=source.uniform(0.02, 0.05), buffer_ms=source.choice((500, 3000)))
        case "delay":
            link.up.delay_ms = source.uniform(500, 2500)
        case "loss":
            link.set(loss=source.uniform(0.2, 0.6))
        case "one-way loss":
            link.up.loss = source.uniform(0.2, 0.6)
        case "size":
            link.set(mtu=source.randint(200, 500))
        case "flapping":
            period = source.uniform(0.8, 1.5)
            for step in range(int(2 * seconds / period)):
                pair.clock.at(start + step * period / 2, lambda cut=step % 2 == 0: link.set(cut=cut))
        case "stalls":
            for when in (start + step / 2 for step in range(int(2 * seconds))):
                pair.clock.at(when, setattr, link.up, "stalled_until", when + 0.15)


def start(trial, fault, seconds):
    """The pair, with the fault settled in, and its transfer if it has one."""
    links = [Link(mbit, delay, buffer_ms=buffer) for mbit, delay, buffer in trial.links]
    pair = Pair(links, protect=trial.protect, seed=trial.seed, settle=0)
    pair.clock.at(pair.clock.now + trial.onset, afflict, pair, fault, seconds + 5 * SETTLE_SECONDS)
    pair.run(1.5)
    transfer = Transfer(pair.site, flows=2) if trial.traffic == "download" else None
    earlier = start_streams(pair, trial)
    pair.run(trial.onset + SETTLE_SECONDS)
    for stream in earlier:
        stream.stop(0)
    return pair, transfer


def start_streams(pair, trial):
    voice = Stream(pair.site, pps=25, flows=1, sizes=(120,)) if trial.traffic == "video" else call(pair.site)
    return [voice, *([Video(pair.site, mbit=0.35, key=4)] if trial.traffic == "video" else [])]


def run(trial, fault, seconds):
    pair, transfer = start(trial, fault, seconds)
    streams = start_streams(pair, trial)
    mbit = transfer.mbit(seconds) if transfer else pair.run(seconds) or 0.0
    lost = sum(stream.stop().lost for stream in streams) / sum(stream.sent for stream in streams)
    outcome = Outcome(round(mbit, 2), round(lost, 4), round(max(each.delay_ms(0.99) for each in streams)))
    return outcome, pair


def lost_at_cuts(pair, trial):
    """Cut each of the sound links in turn, if status says that one may fail. Returns the faults."""
    faults = []
    for number in range(1, len(pair.links)):
        streams = start_streams(pair, trial)
        pair.run(0.3)
        if pair.site.traffic_class().protect_in_force:
            pair.links[number].set(cut=True)
            pair.run(0.3)  # what follows is a matter of the next status
            for stream in streams:
                stream.stop(0)
            faults += [stream.faults for stream in streams if stream.stop().faults]
            pair.links[number].set(cut=False)
        for stream in streams:
            stream.stop(1.5)
    return faults


def complaints(seed, seconds=60):
    """Empty if the promise held."""
    trial = draw(seed)
    sick, pair = run(trial, trial.fault, seconds)
    dead, _ = run(trial, "unplugged", seconds / 4)
    # Protection gives capacity up on purpose, so no more is due than healthy links would protect.
    rates = sorted(mbit for mbit, _, _ in trial.links)
    due = min(dead.mbit, 0.85 * sum(rates[:-1])) if trial.protect == 1 else dead.mbit
    found = {
        "rate": sick.mbit < ABOUT_AS_WELL * due,
        "loss": sick.lost > dead.lost + 0.002,
        "delay": ABOUT_AS_WELL * sick.delay_ms > dead.delay_ms + 25,
        "status": bool(lost_at_cuts(pair, trial)),
    }
    return [f"{name}: {trial} gave {sick}, and unplugged {dead}" for name in found if found[name]]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 70
    broken = [line for seed in range(count) for line in complaints(seed)]
    print(*broken, f"{len(broken)} complaints in {count} trials", sep="\n")
    sys.exit(bool(broken))
