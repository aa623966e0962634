"""Serves bins on their home paths: every light bin, and heavy ones too under balance = "flow"."""

from operator import attrgetter

from smated.core.ingress.cutter import Cutter
from smated.core.ingress.homes import Homes
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import QUANTUM_SECONDS, ClassQueue
from smated.core.ingress.queue.codel import Codel
from smated.core.ingress.resend import Resender
from smated.core.ingress.rounds import Rounds
from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.paths.signals import SHARD_BYTES
from smated.core.plan.roster import Roster
from smated.core.wire.header import SEAL_BYTES, Kind

_LIGHT_WINDOW = 1.25  # times the window that heavy bins get
_LIGHT_SHARE = 0.3  # of the tunnel, parity included, while heavy bins wait
_SQUEEZED_SHARE = 0.03  # while light bins are themselves the overload
_BUDGET_SECONDS = 0.05
_MIN_BUDGET_BYTES = 4 * SHARD_BYTES


class PinnedService:
    def __init__(
        self, sender: Sender, rounds: Rounds, resender: Resender, homes: Homes, codel: Codel
    ) -> None:
        self._sender, self._rounds, self._resender, self._homes, self._codel = (
            sender,
            rounds,
            resender,
            homes,
            codel,
        )
        self._cutters: dict[tuple[Path, bool], Cutter] = {}
        self._room: dict[Path, float] = {}

    def serve_light(self, queue: ClassQueue, roster: Roster, may_stray: bool, now: float) -> None:
        """What finds no room or budget here joins the heavy lane."""
        protect = queue.protection.light
        room, guards = self._room, 0
        for path in roster.active:
            credit = path.credit + path.advance
            room[path] = min(credit, _LIGHT_WINDOW * path.window - path.ledger.in_flight)
            # A full window does not count against a guard: a path that has gone quiet holds up no round.
            guards += credit > 0 or path in roster.impaired
        guarded = guards > protect or guards == len(roster.active)
        bins, queue.light = queue.light, []
        budget = self._light_budget(queue, roster, now)
        if len(bins) > 1:
            bins.sort(key=attrgetter("size"))
        for bin in bins:
            path = self._homes.path_of(bin, protect)
            if room[path] <= 0 and may_stray:
                path.rate.limited_at = now
                path = _stand_in(path, roster, room)
            if guarded and budget > 0 and room[path] > 0:
                most = min(room[path], budget)
                budget -= self._take(bin, path, protect, bin.is_tcp, most, roster, now) * (1 + protect)
            if bin.frames:
                queue.heavy.insert(0 if bin.size < SHARD_BYTES // 2 else len(queue.heavy), bin)
            else:
                bin.listed = False
        queue.light_budget = budget
        self._send(protect, now)

    def serve_heavy(self, queue: ClassQueue, roster: Roster, reserve: float, now: float) -> None:
        """Round robin, passing over bins whose path is full."""
        protect, lane = queue.protection.heavy, queue.heavy
        self._room = room = {path: path.room - reserve for path in roster.active}
        blocked: list[Bin] = []
        while lane and max(room.values()) > 0:
            bin = lane.popleft()
            path = self._homes.path_of(bin, protect)
            guards = sorted((each for each in room if each is not path), key=room.__getitem__, reverse=True)[
                :protect
            ]
            if room[path] <= 0 or any(each.credit <= 0 and room[each] <= 0 for each in guards):
                blocked.append(bin)
                continue
            queue.note_wait(bin, now)
            self._codel.police(bin, now)
            most = min(room[path], max(path.pace * QUANTUM_SECONDS, SHARD_BYTES))
            self._take(bin, path, protect, True, most, roster, now)
            if bin.frames:
                lane.append(bin)
            else:
                bin.listed = False
        lane.extendleft(reversed(blocked))
        self._send(protect, now)

    def _light_budget(self, queue: ClassQueue, roster: Roster, now: float) -> float:
        rate = roster.total_rate * (_SQUEEZED_SHARE if now < queue.squeezed_until else _LIGHT_SHARE)
        most = max(rate * _BUDGET_SECONDS, _MIN_BUDGET_BYTES)
        elapsed, queue.budgeted_at = now - queue.budgeted_at, now
        return min(queue.light_budget + rate * elapsed, most) if queue.heavy else most

    def _take(
        self, bin: Bin, path: Path, protect: int, resendable: bool, most: float, roster: Roster, now: float
    ) -> int:
        key = (path, resendable and not protect)
        cutter = self._cutters.get(key)
        if cutter is None:
            cutter = self._cutters[key] = Cutter(roster.covered_body if protect else roster.bare_body)
        taken = cutter.place(bin, bin.label(None if protect else path, key[1], now), most)
        cost = taken + (taken // cutter.size + 1) * (SEAL_BYTES + path.overhead)
        self._room[path] -= cost
        bin.load += cost
        bin.queue.protection.carried += taken
        return taken

    def _send(self, protect: int, now: float) -> None:
        for (path, resendable), cutter in self._cutters.items():
            if not (bodies := cutter.finish()):
                continue
            before = path.tally.bytes_sent
            if protect:
                self._rounds.add(protect, path, self._sender.send(path, Kind.COVERED, bodies, now), now)
            elif resendable:
                self._resender.send(path, bodies, now)
            else:
                self._sender.send(path, Kind.BARE, bodies, now)
            path.pinned_bytes += path.tally.bytes_sent - before
        self._cutters.clear()


def _stand_in(home: Path, roster: Roster, room: dict[Path, float]) -> Path:
    others = (path for path in roster.carriers if room[path] > 0 and path not in roster.impaired)
    return next((path for path in others if not path.settings.metered), home)
