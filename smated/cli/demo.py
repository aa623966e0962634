"""Run real daemons in network namespaces, cut and corrupt their links, and count what is lost.

It takes about half a minute, and touches neither this machine's network nor its configuration.
"""

import argparse
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

from smated.cli.control import ask_status
from smated.cli.demo_view import Fault, Moment, PathReading, Step, View
from smated.core.paths.verdict import FIT
from smated.core.snapshot import PathSnapshot
from smated.errors import UserError
from smated.lab import INNER_HUB, Daemons, Network, Stream
from smated.lab.conditions import PROFILES
from smated.lab.daemons import SMATED
from smated.lab.privileges import ensure_privileges

PACKETS_PER_SECOND = 200
PACKET_BYTES = 1200  # one flow of these is a video's, and is coded; a call's packets would be copied
CORRUPTED_SHARE = 0.5
TICK = 0.5  # seconds
MOST_EXTRA_TICKS = 60  # that a step may wait to be noticed; a healed link may be retested only after 10 s
INTRODUCTION = f"""\
Two real tunnels each carry a video of {PACKETS_PER_SECOND} packets a second over three links,
and suffer the same faults. One sends parity (protect = 1) and one does not."""
HEALED = "All three links work again."
SCRIPT = (
    Step("All three links work.", 4),
    Step("dsl is cut, with no warning to either end.", 6, {"dsl": "cut"}),
    Step("lte is cut as well. Only the satellite is left.", 6, {"dsl": "cut", "lte": "cut"}),
    Step(HEALED, 5),
    Step("dsl flips a bit in half of its packets.", 5, {"dsl": "corrupt"}),
    Step(HEALED, 3),
    Step("lte flips a bit in half of its packets.", 4, {"lte": "corrupt"}),
    Step(HEALED, 3),
    Step("The satellite is cut.", 4, {"satellite": "cut"}),
    Step(HEALED, 4),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    ensure_privileges([*SMATED, "demo"])
    for number in (signal.SIGTERM, signal.SIGHUP):  # so that these clean up, as Ctrl-C does
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    print(INTRODUCTION, flush=True)
    with ExitStack() as cleanup:
        protected, bare = _Trial(1, cleanup), _Trial(0, cleanup)
        tallies = (protected.stream.tally, bare.stream.tally)
        view = View(tallies, protected.network.links["dsl"].engine, PACKETS_PER_SECOND)
        with protected.stream, bare.stream:
            for step in SCRIPT:
                view.show_step(step, _play(step, protected, bare))
            protected.stream.stop_sending()  # with the other, which stops first and then lingers
        view.conclude([protected.repaired(), bare.repaired()])
    if not protected.stream.tally.intact:
        raise UserError(
            "the protected stream was harmed, which should not happen; try again on an idle machine"
        )
    return 0


class _Trial:
    """One tunnel on links of its own, and a stream that is ready to cross it."""

    def __init__(self, protect: int, cleanup: ExitStack) -> None:
        self.network = cleanup.enter_context(Network(PROFILES))
        self.daemons = cleanup.enter_context(Daemons(self.network, protect=protect))
        ends = self.network.site, self.network.hub, INNER_HUB
        self.stream = Stream(*ends, rate=PACKETS_PER_SECOND, flows=1, sizes=(PACKET_BYTES,), linger=2)

    def impose(self, faults: dict[str, Fault]) -> None:
        for name, link in self.network.links.items():
            fault = faults.get(name)
            link.change(cut=fault == "cut", corruption=CORRUPTED_SHARE if fault == "corrupt" else 0)

    def paths_at_hub(self) -> dict[str, PathSnapshot]:
        return {path.name: path for path in ask_status(self.daemons.hub.socket).paths}

    def repaired(self) -> int:
        return sum(each.shards_repaired for each in ask_status(self.daemons.hub.socket).classes)

    def has_noticed(self, faults: dict[str, Fault]) -> bool:
        """Whether the site uses just the links that work. The next fault must not come sooner."""
        return all(
            (path.verdict in FIT) == (path.name not in faults)
            for path in ask_status(self.daemons.site.socket).paths
            if faults.get(path.name) != "corrupt"
        )


def _play(step: Step, protected: _Trial, bare: _Trial) -> Iterator[Moment]:
    for trial in (protected, bare):
        trial.impose(step.faults)
    before, then = protected.paths_at_hub(), time.monotonic()
    for tick in range(step.ticks + MOST_EXTRA_TICKS):
        if tick >= step.ticks and protected.has_noticed(step.faults):
            return
        time.sleep(TICK)
        after, now = protected.paths_at_hub(), time.monotonic()
        paths = {name: _reading(before[name], after[name], now - then) for name in PROFILES}
        yield Moment(step, paths, sent=(protected.stream.tally.sent, bare.stream.tally.sent))
        before, then = after, now


def _reading(before: PathSnapshot, after: PathSnapshot, seconds: float) -> PathReading:
    data, parity = (after.shards_received[kind] - before.shards_received[kind] for kind in ("data", "parity"))
    return PathReading(data / seconds, parity / seconds)
