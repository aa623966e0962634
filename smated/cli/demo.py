"""Run real daemons in network namespaces: bond unequal links, cut and corrupt one, and count the losses.

It takes about half a minute, and touches neither this machine's network nor its configuration.
"""

import argparse
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

from smated.cli.control import ask_status
from smated.cli.demo_view import Fault, Moment, PathReading, Step, View
from smated.core.paths.verdict import FIT
from smated.core.settings import Protect
from smated.core.snapshot import PathSnapshot
from smated.errors import UserError
from smated.lab import HUB_ADDRESS, INNER_HUB, Daemons, Network, Stream, wait_until
from smated.lab.conditions import PROFILES
from smated.lab.daemons import SMATED
from smated.lab.download import Download
from smated.lab.privileges import ensure_privileges

MBIT = {"dsl": 20, "lte": 12, "satellite": 8}  # slow enough for a small machine to emulate
LINKS = {name: replace(PROFILES[name][0], rate=mbit * 1e6) for name, mbit in MBIT.items()}
BEST = "dsl"
PACKETS_PER_SECOND = 200
PACKET_BYTES = 1200  # one flow of these is a video's, and is coded; a call's packets would be copied
UDP_OVERHEAD = 28
CORRUPTED_SHARE = 0.5
TICK = 0.25  # seconds
DOWNLOAD_TICKS, MEASURED_TICKS = 36, 16  # the rate is taken over the last of them
MOST_EXTRA_TICKS = 120  # that a step may wait to be noticed; a healed link may be retested only after 10 s
INTRODUCTION = "Real daemons, on links of {}, {} and {} Mbit/s.".format(*MBIT.values())
SCRIPT = (
    Step("All three links work.", 14, settles=True),
    Step(f"{BEST} is cut, with no warning to either end.", 10, "cut"),
    Step(f"{BEST} works again.", 10, settles=True),
    Step(f"{BEST} flips a bit in half of its packets.", 10, "corrupt"),
    Step(f"{BEST} works again.", 4),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    ensure_privileges([*SMATED, "demo"])
    for number in (signal.SIGTERM, signal.SIGHUP):  # so that these clean up, as Ctrl-C does
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    print(INTRODUCTION, end=" ", flush=True)
    with ExitStack() as cleanup:
        protected, bare = _Tunnel("auto", cleanup), _Tunnel(0, cleanup)
        alone = cleanup.enter_context(Network({BEST: LINKS[BEST]}))  # with no tunnel
        view = View(BEST, protected.network.links[BEST].engine)
        view.show_downloads(_download(alone, protected.network))
        protected.set_protect(1)
        is_intact = _stream(view, alone, bare, protected)
    if not is_intact:
        raise UserError(
            "the protected stream was harmed, which should not happen; try again on an idle machine"
        )
    return 0


class _Tunnel:
    """One tunnel, on links of its own."""

    def __init__(self, protect: Protect, cleanup: ExitStack) -> None:
        self.network = cleanup.enter_context(Network(LINKS))
        self._daemons = Daemons(self.network)
        self._daemons.site.config["tunnel"]["protect"] = protect
        cleanup.enter_context(self._daemons)

    def set_protect(self, protect: int) -> None:
        site = self._daemons.site
        site.config["tunnel"]["protect"] = protect
        site.reload()
        wait_until(lambda: not ask_status(site.socket).classes[0].automatic, "the site to reload")

    def paths_at_hub(self) -> dict[str, PathSnapshot]:
        return {path.name: path for path in ask_status(self._daemons.hub.socket).paths}

    def bytes_sent(self) -> int:
        return sum(path.bytes_sent for path in ask_status(self._daemons.site.socket).paths)

    def is_settled(self) -> bool:
        """Whether the site counts on every link again."""
        return all(path.verdict in FIT for path in ask_status(self._daemons.site.socket).paths)


def _download(link: Network, bond: Network) -> Iterator[tuple[float, ...]]:
    """In bits a second, tick by tick: by the best link with no tunnel, and through smated."""
    with (
        Download(link.site, link.hub, HUB_ADDRESS) as alone,
        Download(bond.site, bond.hub, INNER_HUB) as bonded,
    ):
        marks = [(time.monotonic(), 0, 0)]
        for _ in range(DOWNLOAD_TICKS):
            time.sleep(TICK)
            marks = [*marks[-MEASURED_TICKS:], (time.monotonic(), alone.received, bonded.received)]
            seconds, *sizes = (last - first for first, last in zip(marks[0], marks[-1], strict=True))
            yield tuple(8 * size / seconds for size in sizes)


def _stream(view: View, link: Network, bare: _Tunnel, protected: _Tunnel) -> bool:
    """Plays the script. Returns whether the protected stream came through whole."""
    # The last is waited for first, so the others have had that time too.
    streams = [
        _video(link, HUB_ADDRESS, 0),
        _video(bare.network, INNER_HUB, 1),
        _video(protected.network, INNER_HUB, 2),
    ]
    before = [bare.bytes_sent(), protected.bytes_sent()]
    view.tallies = [each.tally for each in streams]
    with streams[0], streams[1], streams[2]:
        for step in SCRIPT:
            for network in (link, bare.network, protected.network):
                _impose(step.fault, network)
            view.show_step(step, _play(step, protected, bare, streams))
        for each in streams:
            each.stop_sending()
    alone = streams[0].tally.sent * (PACKET_BYTES + UDP_OVERHEAD)
    view.conclude([alone, bare.bytes_sent() - before[0], protected.bytes_sent() - before[1]])
    return streams[2].tally.intact


def _video(network: Network, address: str, linger: float) -> Stream:
    ends = network.site, network.hub, address
    return Stream(*ends, rate=PACKETS_PER_SECOND, flows=1, sizes=(PACKET_BYTES,), linger=linger)


def _impose(fault: Fault | None, network: Network) -> None:
    network.links[BEST].change(cut=fault == "cut", corruption=CORRUPTED_SHARE if fault == "corrupt" else 0)


def _play(step: Step, protected: _Tunnel, bare: _Tunnel, streams: list[Stream]) -> Iterator[Moment]:
    before, then = protected.paths_at_hub(), time.monotonic()
    for tick in range(step.ticks + MOST_EXTRA_TICKS):
        if tick >= step.ticks and (not step.settles or (protected.is_settled() and bare.is_settled())):
            return
        time.sleep(TICK)
        after, now = protected.paths_at_hub(), time.monotonic()
        paths = {name: _reading(before[name], after[name], now - then) for name in LINKS}
        sent = tuple(each.tally.sent for each in streams)
        yield Moment(step.fault, paths, sent, (bare.bytes_sent(), protected.bytes_sent()))
        before, then = after, now


def _reading(before: PathSnapshot, after: PathSnapshot, seconds: float) -> PathReading:
    data, parity = (after.shards_received[kind] - before.shards_received[kind] for kind in ("data", "parity"))
    load = (after.bytes_received - before.bytes_received) / (seconds * PACKETS_PER_SECOND * PACKET_BYTES)
    return PathReading(load, data, parity)
