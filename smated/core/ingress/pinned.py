"""Serves bins on their home paths: light bins, and heavy ones too under balance = "flow"."""

from smated.core.engine import Batch, Cutter
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import QUANTUM_SECONDS, ClassQueue
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import Rounds
from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.paths.traffic.sender import Sender
from smated.core.plan.balancer import Balancer
from smated.core.plan.model import Lane
from smated.core.wire.header import SEAL_BYTES, Kind


class PinnedService:
    def __init__(
        self, queue: ClassQueue, sender: Sender, rounds: Rounds, resender: Resender, codel: Codel
    ) -> None:
        self._queue, self._sender, self._rounds = queue, sender, rounds
        self._resender, self._codel = resender, codel
        self.balancer = Balancer()
        self._cutters: dict[tuple[Path, bool], Cutter] = {}

    def take_light(
        self, bin: Bin, lane: Lane, room: dict[Path, float], most: float, may_stray: bool, now: float
    ) -> int:
        """Cut what there is room for at its home, or else on another path. Returns the bytes taken."""
        path = self.balancer.path_of(bin, lane.parity)
        if room[path] <= 0 and may_stray:
            path.rate.limited_at = now
            path = next(
                (each for each in lane.carriers if room[each] > 0 and not each.settings.metered), path
            )
        return self._take(bin, path, lane, bin.is_tcp, room, most, now) if room[path] > 0 else 0

    def serve_heavy(self, lane: Lane, reserve: float, now: float) -> None:
        """Round robin, passing over bins whose path is full."""
        bins, room = self._queue.heavy, {path: path.room - reserve for path in lane.guards}
        blocked: list[Bin] = []
        while bins and max(room.values()) > 0:
            bin = bins.popleft()
            path = self.balancer.path_of(bin, lane.parity)
            guards = sorted((each for each in room if each is not path), key=room.__getitem__, reverse=True)
            if room[path] <= 0 or any(each.credit <= 0 and room[each] <= 0 for each in guards[: lane.parity]):
                blocked.append(bin)
                continue
            self._queue.note_wait(bin, now)
            self._codel.police(bin, now)
            self._take(bin, path, lane, True, room, max(path.pace * QUANTUM_SECONDS, SHARD_BYTES), now)
            if bin.size:
                bins.append(bin)
            else:
                bin.listed = False
        bins.extendleft(reversed(blocked))
        self.send(lane, now)

    def send(self, lane: Lane, now: float) -> None:
        """Send what has been cut."""
        for (path, resendable), cutter in self._cutters.items():
            if bodies := cutter.finish():
                self._send_bodies(bodies, path, lane, resendable, now)
        self._cutters.clear()

    def _send_bodies(self, bodies: Batch, path: Path, lane: Lane, resendable: bool, now: float) -> None:
        before = path.tally.bytes_sent
        if lane.parity:
            self._rounds.add(lane, path, self._sender.send(path, Kind.COVERED, bodies, now), now)
        elif resendable:
            self._resender.send(path, bodies, now)
        else:
            self._sender.send(path, Kind.BARE, bodies, now)
        path.pinned_bytes += path.tally.bytes_sent - before

    def _take(
        self,
        bin: Bin,
        path: Path,
        lane: Lane,
        resendable: bool,
        room: dict[Path, float],
        most: float,
        now: float,
    ) -> int:
        key = (path, resendable and not lane.parity)
        cutter = self._cutters.get(key)
        if cutter is None:
            cutter = self._cutters[key] = Cutter(lane.body)
        label = bin.label(None if lane.parity else path, key[1], now)
        taken = bin.remove(*cutter.place(bin.frames, label, min(room[path], most)))
        cost = taken + (taken // lane.body + 1) * (SEAL_BYTES + path.overhead)
        room[path] -= cost
        bin.load += cost
        return taken
