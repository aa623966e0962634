"""Tells the log of changes of verdict, and the site's driver of paths that a fresh port might cure."""

from collections.abc import Collection, Sequence

from smated.core.limiter import Events
from smated.core.output import PathCollapsed
from smated.core.paths.path import Path
from smated.core.paths.verdict import Verdict

_LASTING = frozenset({Verdict.COLLAPSED, Verdict.NARROW, Verdict.LOSSY, Verdict.LATE})
_CURABLE = frozenset({Verdict.COLLAPSED, Verdict.LOSSY})  # carriers police and hash by the UDP flow
_FIRST_REDIAL_SECONDS = 3.0
_MAX_REDIAL_SECONDS = 300.0


class VerdictNews:
    def __init__(self, events: Events, is_site: bool) -> None:
        self._events, self._is_site = events, is_site
        self._shown: dict[Path, Verdict] = {}
        self._redials: dict[Path, tuple[float, float]] = {}  # when each began to suffer, and the next try
        self.curable: frozenset[int] = frozenset()  # the ids of such paths, in our sending direction

    def tell(self, paths: Sequence[Path], peer_curable: Collection[int], now: float) -> bool:
        """Returns whether `curable` has changed."""
        for path in paths:
            self._log(path, now)
        before = self.curable
        self.curable = frozenset(path.id for path in paths if not _CURABLE.isdisjoint(path.judge.conditions))
        if self._is_site:
            suffering = [path for path in paths if path.id in self.curable or path.id in peer_curable]
            self._redials = {path: self._redial(path, now) for path in suffering}
        return self.curable != before

    def _log(self, path: Path, now: float) -> None:
        verdict, name = path.judge.verdict, path.settings.name
        if verdict in _LASTING and self._shown.get(path) is not verdict:
            self._shown[path] = verdict
            self._events.notice(f"verdict {path.id}", "warning", f"path {name}: {path.judge.reason}", now)
        elif _LASTING.isdisjoint(path.judge.conditions) and path.is_up and path in self._shown:
            del self._shown[path]
            self._events.notice(f"verdict {path.id}", "info", f"path {name} counts for protection again", now)

    def _redial(self, path: Path, now: float) -> tuple[float, float]:
        """Each wait is twice as long as the path has suffered so far."""
        since, due = self._redials.get(path, (now, now + _FIRST_REDIAL_SECONDS))
        if now < due or not path.is_up:
            return since, due
        self._events.add(PathCollapsed(path.id))
        return since, now + min(2 * (now - since), _MAX_REDIAL_SECONDS)
