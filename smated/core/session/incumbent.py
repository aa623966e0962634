"""Tells a site that has restarted from a second one with the same key, by asking the one being served."""

import math
from collections.abc import Sequence
from typing import Protocol

from smated.core.output import Route
from smated.core.settings import PathSettings

CONFLICT_SECONDS = 10.0  # a refused site that says nothing for this long has gone
_POLLS = 3  # after these, the path's own polls go on asking
_POLL_SECONDS = 0.025
_CONTESTED_SECONDS = 2.0  # outlasts a handover or a stall, which must not hand the tunnel to a rival


class SessionPath(Protocol):
    """What the handshake's two ends need to know of a path."""

    settings: PathSettings
    route: Route | None

    @property
    def is_answering(self) -> bool: ...

    @property
    def confirmed_at(self) -> float: ...

    @property
    def unanswered_since(self) -> float: ...

    @property
    def patience(self) -> float: ...

    def count_handshake(self, size: int) -> None: ...


class Incumbent:
    """The site that a hub serves. It lives if it reports a shard that was sent after a newcomer appeared."""

    def __init__(self) -> None:
        self._since = self._contested_until = -math.inf
        self._asked_at: float | None = None
        self._gone_at = math.inf
        self._polls: list[float] = []  # when each is due

    def replace(self, now: float) -> None:
        self._since, self._asked_at, self._gone_at, self._polls = now, None, math.inf, []

    def contest(self, now: float) -> None:
        """A newcomer was refused, and will try again."""
        self._contested_until = now + CONFLICT_SECONDS

    def is_contested(self, now: float) -> bool:
        return now < self._contested_until

    def is_gone(self, now: float) -> bool:
        return now >= self._gone_at

    def deadline(self, now: float) -> float:
        return min([*self._polls[:1], math.inf if self.is_gone(now) else self._gone_at])

    def challenge(self, paths: Sequence[SessionPath], now: float) -> None:
        """Ask whether it lives, unless that question is open."""
        if self._asked_at is not None:
            return
        self._asked_at = now
        self._polls = [now + each * _POLL_SECONDS for each in range(_POLLS)]
        confirmed_at = max((path.confirmed_at for path in paths), default=-math.inf)
        if self.is_contested(now):
            self._gone_at = now + _CONTESTED_SECONDS
        elif confirmed_at < self._since:  # its paths are still coming up
            self._gone_at = max(now, self._since + _CONTESTED_SECONDS)
        elif any(not path.is_answering and confirmed_at < path.unanswered_since < now for path in paths):
            self._gone_at = now  # a path has fallen silent, and no other has shown life since
        else:
            waits = [path.patience + _POLL_SECONDS for path in paths if path.is_answering]
            self._gone_at = now + min(waits, default=0.0)

    def has_answered(self, paths: Sequence[SessionPath]) -> bool:
        """True once for each challenge that it meets."""
        if self._asked_at is None or all(path.confirmed_at < self._asked_at for path in paths):
            return False
        self._asked_at, self._gone_at, self._polls = None, math.inf, []
        return True

    def routes_to_poll(self, paths: Sequence[SessionPath], now: float) -> list[Route]:
        if not self._polls or now < self._polls[0]:
            return []
        del self._polls[0]
        answering = [path for path in paths if path.is_answering]
        free = [path for path in answering if not path.settings.metered]
        chosen = free if free and self.is_contested(now) else answering
        return [path.route for path in chosen if path.route]
