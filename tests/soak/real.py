"""A chaos soak on real daemons: `python -m tests.soak.real`, as root.

Streams run both ways while seeded faults strike up to PROTECT of the links at a time, amid rekeys, reloads
and changes of the shared key. It fails if a packet is lost, duplicated, reordered or changed, or if a
daemon's memory or descriptors grow.
"""

import argparse
import base64
import math
import os
import random
import statistics
import sys
import time

from smated.core.settings import KEY_BYTES
from smated.lab import INNER_HUB, INNER_SITE_V6, Conditions, Daemons, Network, Stream

LINKS = ("a", "b", "c", "d", "e")
PROTECT = 2
PACKETS_PER_SECOND = 100  # each way
REKEY_AFTER = "10s"
QUIET_SECONDS = 1.5  # after each episode: longer than any packet can be on its way
MEMORY_ALLOWANCE = 4 << 20  # the allocator's slack; a leak of 32 bytes a packet passes it in 20 minutes


class Chaos:
    def __init__(self, network, daemons, seed):
        self.network = network
        self.daemons = daemons
        self.ends = (daemons.site, daemons.hub)
        self.chance = random.Random(seed)
        self.key_steps = self.replace_keys()

    def episode(self):
        """Harm some links, perhaps reload meanwhile, heal them, and say what was done."""
        victims = self.chance.sample(LINKS, self.chance.randint(1, PROTECT))
        story = []
        for name in victims:
            story.append(self.harm(name))
            time.sleep(self.chance.choice([0, 0, 0.05, 0.5]))
        if self.chance.random() < 0.5:
            story.append(self.chance.choice([self.reload, lambda: next(self.key_steps)])())
        time.sleep(self.chance.choice([0.05, 0.3, 1, 2, 5]))
        for name in victims:
            self.network.links[name].set(healthy(self.chance), healthy(self.chance))
        for end in self.ends:
            for name in LINKS:
                end.wait_for_path(name)
        return "; ".join(story)

    def harm(self, name):
        direction = self.chance.choice(["up", "down", None])
        fault = self.chance.choice(
            [
                {"cut": True},
                {"cut": True},
                {"corruption": self.chance.choice([0.05, 0.5, 1])},
                {"loss": self.chance.choice([0.05, 0.5])},
                {"delay": self.chance.choice([0.001, 0.1, 0.3]), "jitter": 0},
            ]
        )
        self.network.links[name].change(direction, **fault)
        return f"{name} {direction or 'both ways'} {fault}"

    def reload(self):
        site = self.daemons.site
        self.chance.choice(site.config["path"])["parity_share"] = self.chance.randint(1, 3)
        end = self.chance.choice(self.ends)
        end.config["tunnel"]["balance"] = self.chance.choice(["auto", "flow"])
        end.config["class"] = self.chance.choice([[], [{"name": "voice", "dscp": ["EF"], "protect": 3}]])
        end.reload()
        return f"reload the {end.host.name}"

    def replace_keys(self):
        """Replace the shared key again and again, a step at a time, as an operator would."""
        site, hub = self.ends
        old = self.daemons.key_file.read_bytes()
        while True:
            new = base64.b64encode(os.urandom(KEY_BYTES)) + b"\n"
            for end, keys, step in ((hub, old + new, "add"), (site, new, "switch"), (hub, new, "retire")):
                file = end.file.with_suffix(".key")
                file.touch(0o600)
                file.write_bytes(keys)
                end.config["tunnel"]["key_file"] = file.name
                end.reload()
                yield f"{step} a key at the {end.host.name}"
            old = new


def healthy(chance):
    return Conditions(rate=20e6, delay=chance.uniform(0.005, 0.04), jitter=chance.choice([0, 0.003]))


def missing(streams):
    """For each stream, the numbers of the packets sent before now that never arrive."""
    sent = [stream.tally.sent for stream in streams]
    time.sleep(QUIET_SECONDS)
    return [
        [number for number, delay in enumerate(stream.tally.delays[:count]) if delay == math.inf]
        for stream, count in zip(streams, sent, strict=True)
    ]


def footprint(end):
    return end.memory(), len(os.listdir(f"/proc/{end.process.pid}/fd"))


def check_flat(name, footprints):
    """Compare the second quarter of the run, when all is warm, with the last."""
    quarter = max(len(footprints) // 4, 1)
    early, late = (
        # A path that tries a fresh port has two sockets for a while, but a leak raises the least count too.
        (statistics.median_low(memory for memory, _ in part), min(count for _, count in part))
        for part in (footprints[quarter : 2 * quarter], footprints[-quarter:])
    )
    memory = f"{early[0] / 2**20:.1f} then {late[0] / 2**20:.1f} MiB"
    print(f"{name}: {memory}, {early[1]} then {late[1]} descriptors")
    return late[0] - early[0] <= MEMORY_ALLOWANCE and late[1] <= early[1]


def soak(network, daemons, seconds, seed):
    chaos = Chaos(network, daemons, seed)
    footprints = {end: [footprint(end)] for end in chaos.ends}
    up = Stream(network.site, network.hub, INNER_HUB, rate=PACKETS_PER_SECOND, sizes=[60, 400, 1472])
    down = Stream(network.hub, network.site, INNER_SITE_V6, rate=PACKETS_PER_SECOND, dscp=46)
    start, lost = time.monotonic(), [[], []]
    with up, down:
        while (elapsed := time.monotonic() - start) < seconds:
            story = chaos.episode()
            before, lost = lost, missing([up, down])
            print(f"{elapsed:6.0f} s  lost so far {sum(map(len, lost))}  {story}", flush=True)
            if lost != before:
                print(f"lost, up and down: {lost}", *(end.status() for end in chaos.ends), sep="\n")
            for end, samples in footprints.items():
                samples.append(footprint(end))
    print(f"up: {up.tally}\ndown: {down.tally}\nhandshakes: {daemons.site.status()['handshakes']}")
    flat = [check_flat(end.host.name, samples) for end, samples in footprints.items()]
    return up.tally.intact and down.tally.intact and all(flat)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak.real", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    with (
        Network({name: healthy(chance) for name in LINKS}, arguments.seed) as network,
        Daemons(network, protect=PROTECT, rekey_after=REKEY_AFTER) as daemons,
    ):
        passed = False
        try:
            passed = soak(network, daemons, 60 * arguments.minutes, arguments.seed)
        finally:
            if not passed:
                print(f"The site's log:\n{daemons.site.log()}\nThe hub's log:\n{daemons.hub.log()}")
    print(f"The soak {'passed' if passed else 'FAILED'}, with --seed {arguments.seed}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
