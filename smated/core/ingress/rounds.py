"""Forms rounds from one class's data shards that have left, and sends their parity."""

import math
from collections.abc import Mapping, Sequence

from smated.core.engine import Batch, build_parity
from smated.core.paths.path import Path
from smated.core.paths.traffic.sender import Sender
from smated.core.plan.model import EQUAL_DELAY_SECONDS, Lane, PathView
from smated.core.wire.header import ROUND_SECONDS, Kind

TIMER_SLACK_SECONDS = 0.001
OPEN_SECONDS = ROUND_SECONDS - TIMER_SLACK_SECONDS  # how long a round waits to fill
_LONE_SECONDS = 2 * OPEN_SECONDS  # shards that come this seldom, as a call's, wait for no others
_TURN_MEMORY = 64  # shards; a path that has been away does not get all the parity on its return


def standing(path: Path) -> tuple[bool, bool, bool]:
    """Protection paths are there for parity, and a metered one must not take data in its place."""
    settings = path.settings
    return settings.role != "protection", not settings.metered, settings.parity_share == 0


def parity_rank(path: Path) -> tuple[tuple[bool, ...], float]:
    return standing(path), path.parity_turn


class Turns:
    """Shares parity among the paths, as their `parity_share` says."""

    def __init__(self) -> None:
        self._latest = 0.0

    def take(self, guard: Path, shards: int) -> None:
        if share := guard.settings.parity_share:
            self._latest = max(self._latest, guard.parity_turn)
            guard.parity_turn = max(guard.parity_turn, self._latest - _TURN_MEMORY / share) + shards / share


class _OpenRounds:
    """Shards that no parity covers yet. They keep the lane that they left by, whatever is planned later."""

    def __init__(self, lane: Lane, views: Mapping[Path, PathView]) -> None:
        self.lane, self.views = lane, views
        self.columns: dict[Path, tuple[Batch, list[float]]] = {}  # each path's shards, and when each is due


class Rounds:
    def __init__(self, sender: Sender, turns: Turns) -> None:
        self._sender, self._turns = sender, turns
        self._open: dict[tuple[object, ...], _OpenRounds] = {}
        self._added_at, self._interval = -math.inf, 2 * _LONE_SECONDS  # the usual time between shards
        self.views: Mapping[Path, PathView] = {}  # of the current plan
        self.deadline = math.inf

    def cover(self, columns: Sequence[Batch], guards: Sequence[Path], now: float) -> None:
        """Send the parity of the rounds that run across these columns, a row on each guard."""
        for guard, bodies in zip(guards, build_parity(columns, len(guards)), strict=True):
            self._sender.send(guard, Kind.PARITY, bodies, now)
            self._turns.take(guard, len(bodies))

    def add(self, lane: Lane, path: Path, shards: Batch, now: float) -> None:
        """These join whichever other paths' shards leave in the next few milliseconds."""
        self._interval += (min(now - self._added_at, 2 * _LONE_SECONDS) - self._interval) / 8
        self._added_at = now
        self.adopt(lane, path, shards, now + (OPEN_SECONDS if self._interval < _LONE_SECONDS else 0.0))
        if len(self.waiting(lane)) >= lane.width:
            self.deadline = now

    def adopt(self, lane: Lane, path: Path, shards: Batch, deadline: float) -> None:
        """Their parity must leave by `deadline`."""
        key = layout_of(lane)
        rounds = self._open.get(key) or self._open.setdefault(key, _OpenRounds(lane, self.views))
        waiting, deadlines = rounds.columns.get(path) or rounds.columns.setdefault(path, (Batch(), []))
        if deadlines and deadlines[-1] > deadline:  # the first of a column is the first due
            deadlines[:] = [min(each, deadline) for each in deadlines]
        waiting += shards
        deadlines += [deadline] * len(shards)
        self.deadline = min(deadline, self.deadline)

    def waiting(self, lane: Lane) -> Mapping[Path, object]:
        """The paths that have a shard in an open round."""
        rounds = self._open.get(layout_of(lane)) if self._open else None
        return rounds.columns if rounds else {}

    def close(self, now: float) -> None:
        """Close the rounds that are full or due."""
        self.deadline = math.inf
        for key, rounds in list(self._open.items()):
            columns, width = rounds.columns, rounds.lane.width
            while columns:
                earliest = min([deadlines[0] for _, deadlines in columns.values()])
                if len(columns) < width and earliest > now:
                    self.deadline = min(self.deadline, earliest)
                    break
                members = list(columns)
                if len(members) > width:
                    members.sort(key=lambda path: (columns[path][1][0] > now, -len(columns[path][0])))
                self._close(rounds, members[:width], now)
            else:
                del self._open[key]

    def _close(self, rounds: _OpenRounds, members: list[Path], now: float) -> None:
        count = min([len(rounds.columns[path][0]) for path in members])
        shards = []
        for path in members:
            waiting, deadlines = rounds.columns[path]
            shards.append(waiting[:count])
            del waiting[:count], deadlines[:count]
            if not waiting:
                del rounds.columns[path]
        self._protect(members, shards, rounds.lane, rounds.views, now)

    def _protect(
        self, members: list[Path], shards: list[Batch], lane: Lane, views: Mapping[Path, PathView], now: float
    ) -> None:
        if guards := _guards(members, lane, views):
            before = self._sender.traffic_bytes
            self.cover(shards, guards, now)
            for guard in guards:
                guard.pinned_bytes += (self._sender.traffic_bytes - before) // len(guards)

    def forget(self) -> None:
        self._open.clear()
        self.deadline = math.inf


def layout_of(lane: Lane) -> tuple[object, ...]:
    return lane.parity, lane.width, lane.body, lane.guards, lane.spares


def guard_choices(
    members: Sequence[Path], lane: Lane, views: Mapping[Path, PathView]
) -> tuple[dict[Path, tuple[float, ...]], list[Path]]:
    """The guards outside a round, each with its rank, of which the lowest is best; and the spares.

    The quickest are preferred. The data has left already, so unlike in `standing` a metered path comes last.
    """
    free = [path for path in lane.guards if path not in members and path.route]
    delays = sorted([views[path].delay for path in free if not path.settings.metered])
    near = (delays[: lane.parity] or [math.inf])[-1] + EQUAL_DELAY_SECONDS

    def rank(path: Path) -> tuple[float, ...]:
        settings, distance = path.settings, max(views[path].delay - near, 0.0)
        return settings.role != "protection", settings.metered, settings.parity_share == 0, distance

    return {path: rank(path) for path in free}, [
        each for each in lane.spares if each not in members and each.route
    ]


def _guards(members: Sequence[Path], lane: Lane, views: Mapping[Path, PathView]) -> list[Path]:
    """The best guards that have room; equals take turns."""
    ranks, spares = guard_choices(members, lane, views)
    guards = sorted(ranks, key=lambda path: (path.is_crowded, ranks[path], path.parity_turn))
    return (guards + [path for path in spares if not (path.is_answering and path.is_crowded)])[: lane.parity]
