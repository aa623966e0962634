"""A site's allowances together: counts them, tells of them, and holds back the paths that are spent."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from datetime import date

from smated.config.model import Allowance, PathConfig
from smated.core.settings import MAX_PATHS, PathSettings, Settings
from smated.core.snapshot import PathSnapshot, Snapshot
from smated.history.allowance.interfaces import read_interface
from smated.history.allowance.meter import Level, Meter, month_of
from smated.history.allowance.saved import Saved
from smated.history.clock import SteadyClock
from smated.history.events import Event, Kind
from smated.units import scaled

# By this share of an allowance a path may overshoot, and so much of its own count a crash may lose.
PRECISION = 0.01
_SUDDEN_RATE = 50e6  # bytes a second: what an idle SIM might carry from one moment to the next
_SHORTEST_WAIT_SECONDS = 0.1
_KEPT_METERS = 4 * MAX_PATHS  # a path that is taken out of the file finds its count again
_TOLD_AS: dict[Level, Kind] = {
    Level.AMPLE: "allowance_renewed",
    Level.LOW: "allowance_warning",
    Level.SPENT: "allowance_spent",
}


class Allowances:
    def __init__(self, uptime: float, system_time: float) -> None:
        """`uptime` is any clock that never jumps."""
        self._clock, self._uptime = SteadyClock(), uptime
        self._clock.resume(system_time)
        self._paths: Sequence[PathConfig] = ()
        self._terms: dict[str, Allowance] = {}  # these and the rest are by the path's name
        self._meters: dict[str, Meter] = {}  # the longest unused first
        self._own_bytes: dict[str, int] = {}
        self._saved_use: dict[str, int] = {}
        self.wait = math.inf  # until the next count

    def __bool__(self) -> bool:
        return bool(self._terms)

    def configure(self, paths: Sequence[PathConfig]) -> None:
        self._paths = paths
        self._terms = {path.settings.name: path.allowance for path in paths if path.allowance}
        self._own_bytes = {name: count for name, count in self._own_bytes.items() if name in self._terms}
        for name in self._terms:
            self._meters[name] = self._meters.pop(name, Meter(self._clock.time))
        self._meters = dict(list(self._meters.items())[-_KEPT_METERS:])

    def restore(self, saved: Saved, system_time: float) -> None:
        """What was counted before the disk could be read is added."""
        self._clock = saved.clock
        self._clock.resume(system_time)
        for name, meter in saved.meters.items():
            if fresh := self._meters.get(name):
                meter.absorb(fresh)
            self._meters[name] = meter

    def save(self) -> Saved:
        """A copy, which another thread may keep."""
        self._saved_use = {name: self._used(name) for name in self._terms}
        meters = {name: replace(meter, days=dict(meter.days)) for name, meter in self._meters.items()}
        return Saved(copy(self._clock), meters)

    @property
    def needs_saving(self) -> bool:
        return any(
            self._used(name) - self._saved_use.get(name, 0) > PRECISION * terms.bytes
            for name, terms in self._terms.items()
            if name not in self.spent
        )

    @property
    def spent(self) -> dict[str, str]:
        """What becomes of each such path."""
        terms = self._terms.items()
        return {name: each.when_spent for name, each in terms if self._meters[name].level is Level.SPENT}

    def count(
        self, snapshot: Snapshot, exits: Mapping[str, str], uptime: float, system_time: float
    ) -> list[Event]:
        """`exits` has the interface that each path leaves by, as far as that is known."""
        elapsed, self._uptime = uptime - self._uptime, uptime
        self._clock.advance(elapsed, system_time)
        totals = {path.name: path.bytes_sent + path.bytes_received for path in snapshot.paths}
        interfaces = {path.settings.name: path.interface for path in self._paths}
        in_use = [interface or exits.get(name) for name, interface in interfaces.items()]
        self.wait = math.inf
        for name, terms in self._terms.items():
            own_interface = interfaces[name] if in_use.count(interfaces[name]) == 1 else None
            counted = self._count_path(name, totals.get(name, 0), own_interface)
            if (left := terms.bytes - self._used(name)) > 0:
                rate = max(_SUDDEN_RATE, 2 * counted / max(elapsed, _SHORTEST_WAIT_SECONDS))
                self.wait = min(
                    self.wait, max((left + PRECISION * terms.bytes) / rate, _SHORTEST_WAIT_SECONDS)
                )
        return [event for name in self._terms for event in self._news(name)]

    def _count_path(self, name: str, total: int, interface: str | None) -> int:
        meter, time = self._meters[name], self._clock.time
        # After a pause in counting, nobody can say on which side of a renewal the interface's bytes fell.
        is_resuming = name not in self._own_bytes
        if not interface or (is_resuming and meter.month != month_of(self._terms[name], time)[0]):
            meter.reading = None
        own_bytes = max(total - self._own_bytes.get(name, total), 0)
        self._own_bytes[name] = total
        return meter.count(own_bytes, read_interface(interface) if interface else None, time)

    def _news(self, name: str) -> Iterator[Event]:
        meter, terms, time = self._meters[name], self._terms[name], self._clock.time
        level, (month, renewal) = meter.level_now(terms, time), month_of(terms, time)
        has_renewed = meter.has_renewed(month)
        told, meter.level, meter.month = meter.level, level, month
        if level < told or (has_renewed and level is Level.AMPLE):
            yield self._event(name, Level.AMPLE, renewal)
        if level > told:
            yield from (self._event(name, each, renewal) for each in Level if told < each <= level)

    def _event(self, name: str, level: Level, renewal: date) -> Event:
        terms, used = self._terms[name], self._used(name)
        reason = f"{scaled(used, 'B')} of {scaled(terms.bytes, 'B')} used; it renews on {renewal}"
        if level is Level.SPENT:
            reason += f", and until then is {'off' if terms.when_spent == 'off' else 'a last resort'}"
        elif day := self._meters[name].runs_out(terms, self._clock.time):
            reason += f", and at this pace runs out on {day}"
        return Event(
            time=0.0,
            event=_TOLD_AS[level],
            path=name,
            reason=reason,
            allowance=terms.bytes,
            allowance_used=used,
        )

    def withhold(self, settings: Settings) -> Settings:
        """Until the counts have been read, a path that may be off does not dial."""
        doubtful = {name for name, terms in self._terms.items() if terms.when_spent == "off"}
        return replace(settings, paths=tuple(path for path in settings.paths if path.name not in doubtful))

    def restrict(self, settings: Settings) -> Settings:
        """A path that is off drains as at a reload. A last resort is also metered, so that it polls less."""
        spent = self.spent
        paths = (
            replace(path, role="last-resort", metered=True) if path.name in spent else path
            for path in settings.paths
            if spent.get(path.name) != "off"
        )
        return replace(settings, paths=tuple(paths))

    def annotate(self, snapshot: Snapshot) -> Snapshot:
        """With the allowances' figures, and with the paths that are off, which the core has forgotten."""
        paths, known = list(snapshot.paths), {path.name for path in snapshot.paths}
        for position, settings in enumerate(path.settings for path in self._paths):
            if self.spent.get(settings.name) == "off" and settings.name not in known:
                paths.insert(position, _switched_off(settings))
        return replace(snapshot, paths=tuple(map(self._annotate_path, paths)))

    def _annotate_path(self, path: PathSnapshot) -> PathSnapshot:
        if not (terms := self._terms.get(path.name)):
            return path
        runs_out = self._meters[path.name].runs_out(terms, self._clock.time)
        return replace(
            path,
            allowance=terms.bytes,
            allowance_used=self._used(path.name),
            allowance_renews=str(month_of(terms, self._clock.time)[1]),
            allowance_runs_out=str(runs_out) if runs_out else None,
        )

    def _used(self, name: str) -> int:
        return self._meters[name].used(self._terms[name], self._clock.time)


def _switched_off(settings: PathSettings) -> PathSnapshot:
    shards = dict.fromkeys(("data", "parity", "control"), 0)
    return PathSnapshot(
        name=settings.name,
        state="down",
        use="none",
        verdict="down",
        reason="off until its allowance renews",
        role=settings.role,
        metered=settings.metered,
        endpoint=None,
        round_trip=None,
        queue_delay=0.0,
        loss=0.0,
        rate=0.0,
        mtu=0,
        bytes_sent=0,
        bytes_received=0,
        shards_sent=shards,
        shards_received=shards,
        shards_lost=0,
        shards_resent=0,
        authentication_failures=0,
        failures=0,
    )
