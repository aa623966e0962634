"""Seeded trials of the sixth promise. `python -m tests.core.sim.sickness [COUNT [SECONDS]]` runs many.

A trial draws links with their roles, traffic, and a lasting fault of one link. It runs them, and again with
that link unplugged, and compares. While the fault lasts it also cuts whatever status says could be cut.
"""

import random
import sys
from typing import NamedTuple

from tests.core.sim import Link, Pair, Stream, Transfer, Video, call

FAULTS = ("throttle", "delay", "loss", "one-way loss", "size", "flapping", "stalls", "unplugged")
FAULTS += ("slowdown",) * 2  # which leaves the link fit, so that only the traffic can show it
ONSETS = {"before the start": 0, "while idle": 2, "during a call": 4, "under load": 9}  # in seconds
CALL_AT, TRAFFIC_AT = 3, 5
SETTLE_SECONDS = 6  # for the fault to be noticed, and TCP to recover
ABOUT_AS_WELL = 0.8
SLOWDOWN = 0.25  # of the link's rate
SETTINGS = (
    *[{}] * 6,
    *[{"role": "protection"}] * 2,
    {"metered": True},
    {"role": "backup"},
    {"role": "backup", "metered": True},
    {"role": "last-resort", "metered": True},
)


class Trial(NamedTuple):
    seed: int
    links: list  # of (Mbit/s, delay, buffer); the first is the sick one
    paths: dict  # the settings of those that are not plain working paths
    protect: int | str
    traffic: str
    fault: str
    onset: str
    feed_mbit: float  # which the good links can carry, though mostly not with parity


class Outcome(NamedTuple):
    mbit: float
    lost: float  # the share of the call, and of the video or feed
    delay_ms: float  # theirs, 99th percentile


def draw(seed):
    source = random.Random(seed)
    links = [
        (round(source.uniform(1, 2), 1), source.randint(5, 35), source.choice((60, 300, 2000)))
        for _ in range(source.randint(2, 4))
    ]
    settings = [source.choice(SETTINGS) for _ in links]
    settings[source.choice((0, 0, 0, 1))] = {}
    protect, traffic = (
        source.choice((0, 1, 1, 1, "auto")),
        source.choice(("download", "video", "feed", "feed")),
    )
    regular = [link[0] for link, each in zip(links[1:], settings[1:], strict=True) if not is_standby(each)]
    feed_mbit = round(source.uniform(0.72, 0.82) * (sum(regular) or min(link[0] for link in links[1:])), 2)
    paths = {number: each for number, each in enumerate(settings) if each}
    fault, onset = FAULTS[seed % len(FAULTS)], source.choice(list(ONSETS))
    return Trial(seed, links, paths, protect, traffic, fault, onset, feed_mbit)


def is_standby(settings):
    return settings not in ({}, {"role": "protection"})


def afflict(pair, fault, seconds):
    link, source, start = pair.links[0], random.Random(pair.random.random()), pair.clock.now
    match fault:
        case "unplugged":
            link.set(cut=True)
        case "throttle":
            link.set(mbit=source.uniform(0.02, 0.05), buffer_ms=source.choice((500, 3000)))
        case "slowdown":
            link.set(mbit=SLOWDOWN * link.up.mbit)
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
    """The pair with the fault settled in, its streams, and its transfer if it has one."""
    links = [Link(mbit, delay, buffer_ms=buffer) for mbit, delay, buffer in trial.links]
    pair = Pair(links, protect=trial.protect, paths=trial.paths, seed=trial.seed, settle=0)
    pair.clock.at(pair.clock.now + ONSETS[trial.onset], afflict, pair, fault, seconds + 5 * SETTLE_SECONDS)
    pair.run(CALL_AT)
    streams = [start_call(pair, trial)]
    pair.run(TRAFFIC_AT - CALL_AT)
    transfer = Transfer(pair.site, flows=2) if trial.traffic == "download" else None
    if trial.traffic == "video":
        streams.append(Video(pair.site, mbit=0.35, key=4))
    if trial.traffic == "feed":
        streams.append(Stream(pair.site, pps=trial.feed_mbit * 1e6 / 8 / 1200, flows=1, sizes=(1200,)))
    pair.run(max(ONSETS[trial.onset] - TRAFFIC_AT, 0) + SETTLE_SECONDS)
    return pair, streams, transfer


def start_call(pair, trial):
    return (
        call(pair.site) if trial.traffic == "download" else Stream(pair.site, pps=25, flows=1, sizes=(120,))
    )


def run(trial, fault, seconds):
    """The outcome, and the faults at the cuts that follow it."""
    pair, streams, transfer = start(trial, fault, seconds)
    for stream in streams:
        stream.delays.clear()
    before = sum(stream.missed for stream in streams)
    mbit = transfer.mbit(seconds) if transfer else pair.run(seconds) or 0.0
    missed = sum(stream.missed for stream in streams) - before
    is_heard = all(stream.delays for stream in streams)
    lost = missed / (missed + sum(len(stream.delays) for stream in streams)) if is_heard else 1.0
    delay_ms = max(stream.delay_ms(0.99) for stream in streams) if is_heard else 1e4
    return Outcome(round(mbit, 2), round(lost, 4), round(delay_ms)), lambda: lost_at_cuts(
        pair, trial, streams
    )


def lost_at_cuts(pair, trial, streams):
    """Cut each of the sound links in turn, if status says that one may fail. Returns the packets lost.

    "auto" answers only for a call, and no policy for a feed that the remaining links cannot hold.
    """
    guarded = streams[:1] if trial.protect == "auto" or trial.traffic == "feed" else streams
    lost = 0
    for link in pair.links[1:]:
        if pair.site.traffic_class().protect_in_force:
            before = sum(stream.missed for stream in guarded)
            link.set(cut=True)
            pair.run(0.3)  # what follows is a matter of the next status
            link.set(cut=False)
            pair.run(2)
            lost += sum(stream.missed for stream in guarded) - before
    return lost


def complaints(seed, seconds=60):
    """Empty if the promise held."""
    trial = draw(seed)
    sick, cut_others = run(trial, trial.fault, seconds)
    dead = sick if trial.fault == "unplugged" else run(trial, "unplugged", max(seconds / 4, 6))[0]
    # Protection gives capacity up on purpose, so no more is due than the links protect while all are fit.
    rates = [mbit for mbit, _, _ in trial.links]
    rates[0] *= SLOWDOWN if trial.fault == "slowdown" else 1
    used = sorted(rate for number, rate in enumerate(rates) if not is_standby(trial.paths.get(number, {})))
    due = min(dead.mbit, 0.85 * (sum(used[:-1]) or min(rates))) if trial.protect == 1 else dead.mbit
    found = {
        "rate": sick.mbit < ABOUT_AS_WELL * due,
        "loss": sick.lost > dead.lost + 0.002,
        "delay": ABOUT_AS_WELL * sick.delay_ms > dead.delay_ms + 25,
        "unplugged": dead.lost > 0.002,
        "status": cut_others() > 0,
    }
    names = [name for name in found if found[name]]
    return [f"{', '.join(names)}: {trial} gave {sick}, and unplugged {dead}"] * bool(names)


if __name__ == "__main__":
    count, seconds = (int(each) for each in [*sys.argv[1:], *["90", "60"][len(sys.argv) - 1 :]])
    broken = 0
    for seed in range(count):
        for line in complaints(seed, seconds):
            broken += 1
            print(line, flush=True)
    print(f"{broken} of {count} trials complained")
    sys.exit(bool(broken))
