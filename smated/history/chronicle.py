"""Turns one tunnel's snapshots into events and spans. It has no I/O, and is told the time."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from smated.core.limiter import Limiter
from smated.core.paths.verdict import Verdict
from smated.core.settings import MAX_PATHS
from smated.core.snapshot import PathSnapshot, Snapshot
from smated.history.events import Event, Kind
from smated.history.spans import Span, Spans, State
from smated.history.trouble import SETTLE_SECONDS, Cost, Spell, Trouble

# Silence and flapping are left out: they come with the outages, which have events of their own.
_FAILED = frozenset({Verdict.COLLAPSED, Verdict.NARROW, Verdict.LOSSY, Verdict.LATE})
_UNJUDGED = frozenset({Verdict.SILENT, Verdict.FLAPPING})
# A site names its own paths. One that keeps renaming them must not crowd the others out of a hub's history.
_NEW_NAME_SECONDS, _NEW_NAME_BURST = 600.0, 4 * MAX_PATHS


class _Subject(NamedTuple):
    path: str  # empty for the tunnel
    state: State

    @property
    def kinds(self) -> tuple[Kind, Kind]:
        """The events of its going wrong, and of its coming right."""
        if self.state == "down":
            return ("path_down", "path_up") if self.path else ("tunnel_down", "tunnel_up")
        return (
            ("path_degraded", "path_recovered") if self.path else ("protection_fell", "protection_returned")
        )


class _Finding(NamedTuple):
    subject: _Subject
    fault: str | None  # in words
    is_suspect: bool = False  # no fault yet, but packets may be suffering already
    verdict: str | None = None


class _Counts(NamedTuple):
    bytes: int
    forged: int

    @classmethod
    def of(cls, path: PathSnapshot) -> "_Counts":
        return cls(path.bytes_sent + path.bytes_received, path.authentication_failures)


class _Untold(NamedTuple):
    event: Event
    due: float = -math.inf
    spell: Spell | None = None  # the outage that it ends, whose cost is still being counted


class Chronicle:
    """Look whenever the core has news, at `due`, and now and then for what brings no news."""

    def __init__(
        self, site: str, spans: Spans, grace: float, obstacle: Callable[[str], str | None] = lambda _: None
    ) -> None:
        """A path or tunnel has `grace` seconds to come up. `obstacle` says why a path cannot dial."""
        self._site, self._spans, self._grace, self._obstacle = site, spans, grace, obstacle
        self._troubles: dict[_Subject, Trouble] = {}
        self._untold: deque[_Untold] = deque()
        self._paths: dict[str, _Counts] = {}  # this and the next: at the last look
        self._packets = (0, 0, 0)
        self._once_protected: frozenset[str] = frozenset()
        self._new_names = Limiter(_NEW_NAME_SECONDS, _NEW_NAME_BURST)
        self._cost = Cost()
        self._now, self._time = -math.inf, 0.0

    def look(self, snapshot: Snapshot, now: float, time: float) -> list[Event]:
        """`now` is monotonic, and `time` the time of day. Returns the events that are ready, in order."""
        elapsed = now - self._now if self._now > -math.inf else 0.0
        self._now, self._time = now, time
        followed = [
            path for path in snapshot.paths if path.name in self._paths or self._new_names.allows(now)
        ]
        if len(followed) < len(snapshot.paths):
            snapshot = replace(snapshot, paths=tuple(followed))
        self._count(snapshot, elapsed)
        for finding in self._findings(snapshot):
            self._follow(finding)
        paths = {path.name: _Counts.of(path) for path in snapshot.paths}
        for name in self._paths.keys() - paths:
            self._forget(name)
            self._untold.append(_Untold(self._event("path_removed", name)))
        self._paths = paths
        return self._release(now)

    def add(self, event: Event) -> list[Event]:
        """Put another's event in its turn. Returns those that are ready."""
        self._untold.append(_Untold(event))
        return self._release(self._now)

    def close(self) -> list[Event]:
        """The events that were waiting. An outage that has not ended gets no end."""
        for subject, trouble in self._troubles.items():
            if trouble.spell and not trouble.is_wrong:
                self._end(subject, trouble.spell)
        events = self._release(math.inf)
        for name in ("", *self._paths):
            self._forget(name)
        return events

    @property
    def due(self) -> float:
        """When it needs another look."""
        spells = (each.spell for each in self._troubles.values() if each.spell)
        times = [at for spell in spells for at in (spell.cleared_at + SETTLE_SECONDS, spell.over_at)]
        times += (each.due for each in self._untold)
        return min((at for at in times if at > self._now), default=math.inf)

    def _count(self, snapshot: Snapshot, elapsed: float) -> None:
        """Book what has happened since the last look."""
        for path in snapshot.paths:
            last = self._paths.get(path.name)
            span = self._extend(_Subject(path.name, "watched"), elapsed if last else 0.0)
            span.bytes += _growth(last.bytes if last else 0, _Counts.of(path).bytes)
        before, self._packets = self._packets, _packets(snapshot)
        repaired, lost, dropped = map(_growth, before, self._packets)
        if self._is_down(""):  # what this end could not send for that reason is lost too
            lost += dropped
        tunnel = self._extend(_Subject("", "watched"), elapsed)
        tunnel.repaired += repaired
        tunnel.lost += lost
        cost = self._cost
        self._cost = Cost(cost.repaired + repaired, cost.lost + lost, cost.blackouts + (not snapshot.up))
        for subject, trouble in self._troubles.items():
            if (spell := trouble.spell) and self._now - elapsed < spell.cleared_at + SETTLE_SECONDS:
                is_eclipsed = subject.state == "degraded" and self._is_down(subject.path)
                seconds = elapsed if spell.is_wrong and not is_eclipsed else 0.0
                spell.seconds += seconds
                spell.charge(self._cost, self._extend(subject, seconds))
        for untold in self._untold:
            if untold.spell and not self._is_down(name := untold.event.path or ""):
                untold.spell.charge(self._cost, self._extend(_Subject(name, "down"), 0.0))

    def _findings(self, snapshot: Snapshot) -> Iterator[_Finding]:
        for path in snapshot.paths:
            is_up = path.state == "up"
            fault = None if is_up else self._why_down(path, snapshot)
            yield _Finding(_Subject(path.name, "down"), fault, is_suspect=path.use == "silent")
            if is_up and path.verdict in _FAILED:
                yield _Finding(_Subject(path.name, "degraded"), path.reason, verdict=path.verdict)
            elif is_up and path.verdict not in _UNJUDGED:
                yield _Finding(_Subject(path.name, "degraded"), None)
        cause = "no path reaches the hub" if snapshot.end == "site" else "no path reaches the site"
        is_silent = all(path.use in ("silent", "none") for path in snapshot.paths)
        yield _Finding(_Subject("", "down"), None if snapshot.up else cause, is_silent)
        if snapshot.up:
            yield _Finding(_Subject("", "degraded"), self._shortfall(snapshot))

    def _why_down(self, path: PathSnapshot, snapshot: Snapshot) -> str:
        if obstacle := self._obstacle(path.name):
            return obstacle
        if path.name in self._paths and path.authentication_failures > self._paths[path.name].forged:
            return "its packets arrive corrupted or forged"
        if path.state == "init":
            return "it works in one direction only"
        return f"no answer from the {'hub' if snapshot.end == 'site' else 'site'}"

    def _shortfall(self, snapshot: Snapshot) -> str | None:
        """Under "auto" the target falls with the paths, so there it is the loss of all protection."""
        self._once_protected = frozenset(
            each.name
            for each in snapshot.classes
            if each.automatic and (each.protect_in_force or each.name in self._once_protected)
        )
        for each in snapshot.classes:
            wanted = max(each.protect_wanted, int(each.name in self._once_protected))
            if each.protect_in_force < wanted:
                cause = "no room for parity" if each.shedding else "too few healthy paths"
                return f"{cause}; class {each.name} has {each.protect_in_force} of {wanted}"
        return None

    def _follow(self, finding: _Finding) -> None:
        subject = finding.subject
        if not (trouble := self._troubles.get(subject)):
            trouble = self._troubles[subject] = Trouble(self._cost, self._now)
        if not finding.fault:
            self._note_right(subject, trouble, finding.is_suspect)
        elif not trouble.is_known and self._now < trouble.first_seen_at + self._grace:
            trouble.before = self._cost
        elif not trouble.is_wrong and trouble.strike(self._extend(subject, 0.0), self._now):
            event = self._event(subject.kinds[0], subject.path)
            event.reason, event.verdict = finding.fault, finding.verdict
            self._untold.append(_Untold(event))

    def _note_right(self, subject: _Subject, trouble: Trouble, is_suspect: bool) -> None:
        if not trouble.is_known and subject.state == "down":
            self._untold.append(_Untold(self._event(subject.kinds[1], subject.path)))
        trouble.is_known = True
        if spell := trouble.spell:
            trouble.clear(self._now)
            if self._now >= spell.over_at:
                trouble.spell = None
                self._end(subject, spell)
        if spell or not is_suspect:
            trouble.before = self._cost

    def _end(self, subject: _Subject, spell: Spell) -> None:
        event = self._event(subject.kinds[1], subject.path)
        if subject.state == "degraded":
            event.seconds = round(spell.seconds, 1)
            self._untold.append(_Untold(event))
            return
        event.outage_seconds, event.outages = round(spell.seconds, 1), spell.count
        self._untold.append(_Untold(event, spell.cleared_at + SETTLE_SECONDS, spell))

    def _release(self, now: float) -> list[Event]:
        """An event that waits for its figures holds up the later ones, so that all stay in order."""
        ready = []
        while self._untold and self._untold[0].due <= now:
            event, _, spell = self._untold.popleft()
            if spell:
                event.repaired, event.lost = spell.repaired, spell.lost
            ready.append(event)
        return ready

    def _is_down(self, path: str) -> bool:
        trouble = self._troubles.get(_Subject(path, "down"))
        return trouble is not None and trouble.is_wrong

    def _forget(self, path: str) -> None:
        self._troubles = {each: trouble for each, trouble in self._troubles.items() if each.path != path}
        self._spans.forget(self._site, path)

    def _extend(self, subject: _Subject, seconds: float) -> Span:
        return self._spans.extend(self._site, subject.path, subject.state, seconds, self._time)

    def _event(self, kind: Kind, path: str) -> Event:
        return Event(time=self._time, event=kind, site=self._site or None, path=path or None)


def _packets(snapshot: Snapshot) -> tuple[int, int, int]:
    """Repaired, lost, and dropped before sending."""
    classes = snapshot.classes
    return (
        sum(each.shards_repaired for each in classes),
        sum(each.packets_lost for each in classes),
        sum(each.queue_drops for each in classes) + snapshot.drops.get("site_absent", 0),
    )


def _growth(before: int, after: int) -> int:
    """A count falls when a class is removed, or a site starts afresh."""
    return max(after - before, 0)
