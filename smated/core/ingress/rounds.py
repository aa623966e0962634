"""Forms rounds from data shards that have left, and sends their parity."""

import math
from collections.abc import Sequence

from smated.core.paths.path import Path
from smated.core.paths.sender import Sender
from smated.core.plan.roster import EQUAL_DELAY_SECONDS, Roster
from smated.core.settings import MAX_PROTECT
from smated.core.wire import parity
from smated.core.wire.header import ROUND_SECONDS, Kind

TIMER_SLACK_SECONDS = 0.001
_CLOSE_AFTER_SECONDS = ROUND_SECONDS - TIMER_SLACK_SECONDS
_TURN_MEMORY = 64  # shards; a path that has been away does not get all the parity on its return

# For each path, the shards that no parity covers yet, and when each must be.
_Columns = dict[Path, tuple[list[bytes], list[float]]]


def parity_rank(path: Path) -> tuple[bool, bool, bool]:
    """Protection paths are there for parity, and a metered one must not take data in its place."""
    settings = path.settings
    return settings.role != "protection", not settings.metered, settings.parity_share == 0


class Rounds:
    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._roster = Roster()
        self._widths = [1] * (MAX_PROTECT + 1)
        self._open: dict[int, _Columns] = {protect: {} for protect in range(1, MAX_PROTECT + 1)}
        self._turn = 0.0
        self.deadline = math.inf

    def update(self, roster: Roster, now: float) -> None:
        if roster.covered_body < self._roster.covered_body:
            self.close(now, due=math.inf)  # while their parity still fits
        self._roster = roster
        self._widths = [roster.width(protect) for protect in range(MAX_PROTECT + 1)]

    def cover(self, columns: Sequence[Sequence[bytes]], guards: Sequence[Path], now: float) -> None:
        """Send the parity of the rounds that run across these columns, a row on each guard."""
        for guard, bodies in zip(guards, parity.build(columns, len(guards)), strict=True):
            self._sender.send(guard, Kind.PARITY, bodies, now)
            if share := guard.settings.parity_share:
                self._turn = max(self._turn, guard.parity_turn)
                guard.parity_turn = (
                    max(guard.parity_turn, self._turn - _TURN_MEMORY / share) + len(bodies) / share
                )

    def add(self, protect: int, path: Path, shards: list[bytes], now: float) -> None:
        """These join whichever other paths' shards leave in the next few milliseconds."""
        columns, deadline = self._open[protect], now + _CLOSE_AFTER_SECONDS
        waiting, deadlines = columns.setdefault(path, ([], []))
        waiting += shards
        deadlines += [deadline] * len(shards)
        if len(columns) >= self._widths[protect]:
            self.deadline = now
        elif deadline < self.deadline:
            self.deadline = deadline

    def is_waiting(self, protect: int, path: Path) -> bool:
        return path in self._open[protect]

    def close(self, now: float, due: float) -> None:
        """Close the rounds that are full, or whose deadline is `due` or earlier."""
        self.deadline = math.inf
        for protect, columns in self._open.items():
            while columns:
                earliest = min([deadlines[0] for _, deadlines in columns.values()])
                if len(columns) < self._widths[protect] and earliest > due:
                    self.deadline = min(self.deadline, earliest)
                    break
                members = list(columns)
                if len(members) > self._widths[protect]:
                    members.sort(key=lambda path: (columns[path][1][0] > due, -len(columns[path][0])))
                self._close(members[: self._widths[protect]], protect, now)

    def _close(self, members: list[Path], protect: int, now: float) -> None:
        columns = self._open[protect]
        count = min([len(columns[path][0]) for path in members])
        shards = []
        for path in members:
            waiting, deadlines = columns[path]
            shards.append(waiting[:count])
            del waiting[:count], deadlines[:count]
            if not waiting:
                del columns[path]
        if guards := _guards(members, protect, self._roster):
            self.cover(shards, guards, now)
            for guard in guards:
                guard.pinned_bytes += count * (len(shards[0][0]) + guard.overhead)

    def forget(self) -> None:
        for columns in self._open.values():
            columns.clear()


def _guards(members: Sequence[Path], protect: int, roster: Roster) -> list[Path]:
    """The quickest sound paths with room outside the round; equals take turns.

    The data has left already, so unlike in `parity_rank` a metered path is the last choice.
    """
    free = [path for path in roster.active if path not in members and path.route]
    if len(free) <= protect:
        return [*free, *(path for path in roster.silent if path not in members and path.route)][:protect]
    near = sorted(roster.delays[path] for path in free if not path.settings.metered)[:protect] or [math.inf]

    def rank(path: Path) -> tuple[object, ...]:
        settings = path.settings
        crowded = path.credit < -path.pace * 0.01 or path.ledger.in_flight > 1.25 * path.window
        distance = max(roster.delays[path] - near[-1] - EQUAL_DELAY_SECONDS, 0.0)
        unfit = (path in roster.impaired, crowded, settings.role != "protection", settings.metered)
        return *unfit, settings.parity_share == 0, distance, path.parity_turn

    return sorted(free, key=rank)[:protect]
