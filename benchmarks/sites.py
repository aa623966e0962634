"""A hub's CPU time and memory with many sites.

A hundred daemons would not fit beside the hub, so the sites are real cores that share this process.
"""

import heapq
import math
import selectors
import socket
import struct
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.load import bare_network, per_second
from benchmarks.report import Figures, interleave, markdown
from smated.config.keys import read_keys
from smated.core.output import PathAdded
from smated.core.settings import PathSettings, Settings
from smated.core.tunnel import Tunnel
from smated.lab import HUB_ADDRESS, LabError, Network
from smated.lab.daemons import PORT
from smated.lab.many_sites import ManySites, inner

PATHS = 2
PING_BYTES = 200
SETTLE_SECONDS, MEASURE_SECONDS = 12, 6


@dataclass(frozen=True)
class Case:
    listed: int
    active: int

    def __str__(self) -> str:
        return f"{self.active:,} of {self.listed:,}"


CASES = (*(Case(count, count) for count in (1, 10, 25, 50, 75, 100)), Case(1000, 0))
CALL_PINGS = 50  # a second from each site; with their answers they are as a call
LOADS = {"idle": 0, "trickle": 1, "call": CALL_PINGS}
SERVED = 0.999  # of a call's packets must come back,
KEPT_UP = 0.98  # and so many must have been sent, since the sites too share one core

Results = dict[Case, Figures]


@dataclass(frozen=True)
class Flow:
    udp: socket.socket
    overhead: int = 28
    is_stream: bool = False


class Crowd:
    """Sites that ping the hub, whose kernel answers through the tunnel."""

    def __init__(self, network: Network, count: int, cleanup: ExitStack) -> None:
        self._network, self._cleanup = network, cleanup
        self._selector = cleanup.enter_context(selectors.DefaultSelector())
        paths = tuple(PathSettings(f"wan{number}") for number in range(1, PATHS + 1))
        keys = (read_keys(network.directory / f"site{number}.key") for number in range(count))
        self.cores = [Tunnel(Settings(each, paths), time.monotonic()) for each in keys]
        self._deadlines = dict.fromkeys(self.cores, 0.0)
        self.sent = self.answered = 0

    def run(self, seconds: float, pings_each: float) -> None:
        start, count = time.monotonic(), len(self.cores)
        pings = [(start + number / count / pings_each, number) for number in range(count) if pings_each]
        while (now := time.monotonic()) < start + seconds:
            due = min(start + seconds, pings[0][0] if pings else math.inf, *self._deadlines.values())
            for key, _ in self._selector.select(due - now):
                self._receive(*key.data)
            now = time.monotonic()
            while pings and pings[0][0] <= now:
                when, number = pings[0]
                heapq.heapreplace(pings, (when + 1 / pings_each, number))
                self.cores[number].send([_ping(number)], now)
                self._deadlines[self.cores[number]] = 0.0
                self.sent += 1
            for core in [each for each, deadline in self._deadlines.items() if deadline <= now]:
                self._poll(core)

    def _receive(self, core: Tunnel, flow: Flow) -> None:
        datagrams = []
        with suppress(BlockingIOError):
            while True:
                datagrams.append(flow.udp.recv(2048))
        core.receive(datagrams, flow, time.monotonic())
        self._deadlines[core] = 0.0

    def _poll(self, core: Tunnel) -> None:
        output = core.poll(time.monotonic())
        self._deadlines[core] = output.deadline
        self.answered += sum(len(frame) == len(_ping(0)) for frame in output.frames)
        for flow, datagrams in output.datagrams:
            assert isinstance(flow, Flow)
            for datagram in datagrams:
                flow.udp.send(datagram)
        for event in output.events:
            if isinstance(event, PathAdded):
                self._dial(core, event)

    def _dial(self, core: Tunnel, path: PathAdded) -> None:
        flow = Flow(self._cleanup.enter_context(self._network.site.socket()))
        flow.udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, path.settings.name.encode())
        flow.udp.setblocking(False)
        flow.udp.connect((HUB_ADDRESS, PORT))
        self._selector.register(flow.udp, selectors.EVENT_READ, (core, flow))
        core.attach(path.path_id, flow, time.monotonic())
        self._deadlines[core] = 0.0


@cache
def _ping(number: int) -> bytes:
    ends = (socket.inet_aton(inner(number, end)) for end in (1, 2))
    header = struct.pack("!BxH4xBB2x4s4s", 0x45, PING_BYTES, 64, socket.IPPROTO_ICMP, *ends)
    checksum = (0xFFFF - int.from_bytes(header) % 0xFFFF).to_bytes(2)
    return (bytes(10) + header[:10] + checksum + header[12:] + b"\x08\x00\xf7\xff").ljust(
        10 + PING_BYTES, b"\0"
    )


def measure(_rounds: int) -> Results:
    return interleave(CASES, _measure_one)


def _measure_one(case: Case) -> Figures:
    with bare_network(PATHS) as network, ExitStack() as cleanup:
        sites = ManySites(network, range(case.listed))
        began = time.monotonic()
        sites.start_hub()
        figures = {"start": time.monotonic() - began}
        crowd = Crowd(network, case.active, cleanup)
        crowd.run(SETTLE_SECONDS, 0)
        if not all(core.is_up for core in crowd.cores):
            raise LabError(f"not every site came up: {sites.hub.log()[-500:]}")
        read = partial(_cpu_seconds, sites.hub.process.pid)
        for name, pings in LOADS.items():
            if case.active or not pings:
                figures[name] = 100 * per_second(read, partial(crowd.run, MEASURE_SECONDS, pings))["cpu"]
        crowd.run(2, 0)
        if case.active:
            figures["sent"] = crowd.sent / (case.active * MEASURE_SECONDS * sum(LOADS.values()))
            figures["answered"] = crowd.answered / crowd.sent
        return figures | {"MiB": sites.hub.memory("VmHWM") / (1 << 20)}


def _cpu_seconds(pid: int) -> Figures:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return {"cpu": sum(int(each.read_text().split()[0]) for each in threads) / 1e9}


def table(results: Results) -> str:
    formats = {"start": ".1f", **dict.fromkeys(LOADS, ".1f"), "sent": ".1%", "answered": ".2%", "MiB": ".0f"}
    header = ["Sites up", "Start, s", "CPU % idle", "A ping a second each", "A call each"]
    header += ["Pings sent", "Answered", "Peak MiB"]
    rows = [
        [str(case), *(format(figures[name], how) if name in figures else "" for name, how in formats.items())]
        for case, figures in results.items()
    ]
    return markdown(header, rows)


def headlines(results: Results) -> dict[str, str]:
    served = [
        f"{case.active} (at {figures['call']:.0f}% of the core)"
        for case, figures in results.items()
        if case.active and figures["sent"] >= KEPT_UP and figures["answered"] >= SERVED
    ]
    return {"sites": served[-1] if served else "none"}
