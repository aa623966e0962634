"""Notices when a path changes in a way that the plan or the driver must hear of."""

from smated.core.limiter import Events
from smated.core.output import PathChanged
from smated.core.paths.path import Path

_NOTICES_PER_PATH = 12  # in a burst: a few flaps are worth seeing in full


class PathChanges:
    def __init__(self, events: Events) -> None:
        self._events = events
        self._seen: dict[Path, tuple[bool, bool, int]] = {}
        self._shown_up: set[Path] = set()

    def notice(self, path: Path, now: float) -> bool:
        """True if the path's liveness or MTU has changed since the last call."""
        if (path in self._shown_up) != (path.is_up and path.listed):
            self._show(path, now)
        condition = (path.is_up, path.liveness.silent, path.max_datagram)
        changed = condition != self._seen.get(path)
        self._seen[path] = condition
        return changed

    def _show(self, path: Path, now: float) -> None:
        self._shown_up ^= {path}
        if not path.listed:
            return
        path.tally.failures += not path.is_up
        self._events.add(PathChanged(path.id, path.is_up))
        text = f"path {path.settings.name} is " + (f"up ({path.route})" if path.is_up else "down")
        self._events.notice(
            f"path {path.id}", "info" if path.is_up else "warning", text, now, _NOTICES_PER_PATH
        )
