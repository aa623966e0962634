"""The package's face to the daemon: looks at the tunnels, and passes on what it finds to disk and hook.

It runs on the packet loop, where it only reads snapshots. No fault in it reaches that loop.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic
from typing import Protocol

from smated import __version__
from smated.config.model import Config
from smated.core.limiter import Limiter
from smated.core.settings import Settings
from smated.core.snapshot import HubSnapshot, Snapshot
from smated.history.allowance.allowances import Allowances
from smated.history.allowance.saved import Saved
from smated.history.chronicle import Chronicle
from smated.history.clock import EARLIEST
from smated.history.events import Event, Kind
from smated.history.hook import Hook
from smated.history.keeper import Keeper
from smated.history.spans import DAY, HOUR, Spans

log = logging.getLogger(__name__)

LOOK_SECONDS = 10.0  # between the looks at a tunnel that has no news
LOOKS_PER_SECOND, LONGEST_LOOK_SECONDS = 2, 45.0  # so a hub of many sites looks at each less often
SAVE_SECONDS = 55.0  # at the most, since a power cut may cost only a minute
_NEWS_SECONDS = 0.02  # news comes in bursts, and one look serves for each
_BUSY_SECONDS = 0.0005  # after looking at sites for this long, it lets packets pass
_PAUSE_SECONDS = 0.002
_EAGER_WRITES = 10  # events are written at once so many times in a row, and then with each look
SITE_GRACE_SECONDS, HUB_GRACE_SECONDS = 10.0, 40.0  # in which to come up after a start
DISK_SECONDS = 2.0  # that a start or a stop waits for the disk, and a stop for the hook
_FAULT_LOG_SECONDS = 600.0
_REASON_LENGTH = 300


class Watched(Protocol):
    """The daemon's tunnels."""

    def snapshot_of(self, tunnel: Config) -> Snapshot: ...

    def restrict(self, restriction: Callable[[Settings], Settings]) -> None: ...


class Uplinks(Protocol):
    """What a site knows of its paths, by name, and its core does not."""

    def exits(self) -> Mapping[str, str]: ...

    def obstacle(self, name: str) -> str | None: ...


class Recorder:
    def __init__(self, config: Config, watched: Watched, uplinks: Uplinks | None) -> None:
        self._config, self._watched, self._uplinks = config, watched, uplinks
        self._loop = asyncio.get_running_loop()
        self._tunnels: dict[str, tuple[Config, Chronicle]] = {}  # by site; a lone tunnel's name is empty
        self._timers: dict[str, asyncio.TimerHandle] = {}  # of those that need a look soon
        self._spans = Spans(DAY if config.serves_sites else HOUR)
        self._allowances = Allowances(_uptime(), time.time())
        self._hook = Hook()
        self._keeper = Keeper(
            config.state_dir, lambda *found: self._loop.call_soon_threadsafe(self._restore, *found)
        )
        self._eager_writes = Limiter(LOOK_SECONDS, _EAGER_WRITES)
        self._faults = Limiter(_FAULT_LOG_SECONDS, burst=1)
        self._spent: dict[str, str] = {}
        self._has_news = self._is_restored = False
        self._clock_offset = -monotonic()  # from the monotonic time to the time of day, as last known
        self._allowances.configure(config.paths)
        watched.restrict(self._allowances.withhold)

    async def start(self) -> None:
        self._keeper.start()
        await asyncio.to_thread(self._keeper.wait, DISK_SECONDS)
        self._configure(self._config)
        self.note("start", f"smated {__version__}")
        self._look_at_allowances()
        self._watched.restrict(self._allowances.restrict)
        for name, spending in self._spent.items():
            log.warning('path %s has spent its allowance, so when_spent = "%s" applies', name, spending)

    async def run(self) -> None:
        saved_at = monotonic()
        while True:
            await self._look_at_all()
            wait = min(max(LOOK_SECONDS, len(self._tunnels) / LOOKS_PER_SECOND), LONGEST_LOOK_SECONDS)
            if self._has_news or monotonic() + wait > saved_at + SAVE_SECONDS:
                saved_at = monotonic()
                self._save()
            await asyncio.sleep(wait)

    async def close(self) -> None:
        """Call it before the paths are taken down, which is no outage of theirs."""
        for name in list(self._tunnels):
            self._look(name)
            self._drop(name)
        self.note("stop")
        self._save()
        await asyncio.gather(
            *(asyncio.to_thread(each.close, DISK_SECONDS) for each in (self._keeper, self._hook))
        )

    def configure(self, config: Config) -> None:
        with self._guard():
            self._configure(config)
            self.note("reload")
            self._look_at_allowances()

    async def flush(self, _: str) -> bytes:
        """A command of the control socket, so that `events` and `report` read what holds now."""
        await self._look_at_all()
        self._save()
        await asyncio.to_thread(self._keeper.wait, DISK_SECONDS)
        return b"\n"

    def note(self, kind: Kind, reason: str | None = None) -> None:
        """An event of the daemon as a whole."""
        with self._guard():
            event = Event(time=self.time_of_day(), event=kind, reason=reason and reason[:_REASON_LENGTH])
            self._tell(self._tunnels[""][1].add(event) if "" in self._tunnels else [event])

    def hear(self, name: str) -> None:
        """That tunnel's core has news."""
        timer = self._timers.get(name)
        if name in self._tunnels and not (timer and timer.when() <= self._loop.time() + _NEWS_SECONDS):
            self._look_again(name, _NEWS_SECONDS)

    def annotate(self, snapshot: Snapshot | HubSnapshot) -> Snapshot | HubSnapshot:
        """With the allowances, as they stand now."""
        if not self._allowances or isinstance(snapshot, HubSnapshot):
            return snapshot
        self._look("")
        return self._allowances.annotate(snapshot)

    def time_of_day(self) -> float:
        """While the clock is not set, it goes on from where the history left off."""
        if (system_time := time.time()) >= EARLIEST:
            self._clock_offset = system_time - monotonic()
        return round(monotonic() + self._clock_offset, 3)

    def _configure(self, config: Config) -> None:
        self._config, self._hook.program = config, config.hook
        self._hook.sites = self._keeper.sites = len(config.sites)
        self._allowances.configure(config.paths)
        wanted = {each.name: each for each in config.tunnels}
        for name in self._tunnels.keys() - wanted:
            self._drop(name)
        for name, each in wanted.items():
            chronicle = self._tunnels[name][1] if name in self._tunnels else self._new_chronicle(name)
            self._tunnels[name] = each, chronicle

    def _new_chronicle(self, name: str) -> Chronicle:
        if self._uplinks:
            return Chronicle(name, self._spans, SITE_GRACE_SECONDS, self._uplinks.obstacle)
        return Chronicle(name, self._spans, HUB_GRACE_SECONDS)

    def _drop(self, name: str) -> None:
        self._look_again(name, math.inf)
        with self._guard():
            self._tell(self._tunnels.pop(name)[1].close())

    def _restore(self, counts: Saved | None, last_time: float) -> None:
        """The keeper has opened the folder: at the start, or later if the disk was not ready."""
        with self._guard():
            self._clock_offset = max(self._clock_offset, last_time - monotonic())
            if counts:
                self._allowances.restore(counts, time.time())
            self._is_restored = True

    def _look(self, name: str) -> None:
        if name not in self._tunnels:
            return
        with self._guard():
            self._look_again(name, math.inf)
            (config, chronicle), now = self._tunnels[name], monotonic()
            snapshot = self._watched.snapshot_of(config)
            events = chronicle.look(snapshot, now, self.time_of_day())
            if self._allowances or self._spent:
                events += (ready for event in self._count(snapshot) for ready in chronicle.add(event))
            self._tell(events)
            self._look_again(name, min(chronicle.due - now, self._allowances.wait))

    async def _look_at_all(self) -> None:
        busy_since = monotonic()
        for name in list(self._tunnels):
            if monotonic() - busy_since > _BUSY_SECONDS:
                await asyncio.sleep(_PAUSE_SECONDS)
                busy_since = monotonic()
            self._look(name)

    def _look_at_allowances(self) -> None:
        if self._allowances or self._spent:
            self._look("")

    def _look_again(self, name: str, seconds: float) -> None:
        """Only what cannot wait for the regular look gets a timer, with slack so that it is not early."""
        if timer := self._timers.pop(name, None):
            timer.cancel()
        if seconds < LOOK_SECONDS or (seconds < math.inf and self._config.serves_sites):
            self._timers[name] = self._loop.call_later(seconds + _PAUSE_SECONDS, self._look, name)

    def _count(self, snapshot: Snapshot) -> list[Event]:
        allowances, exits = self._allowances, self._uplinks.exits() if self._uplinks else {}
        events = allowances.count(snapshot, exits, _uptime(), time.time())
        if allowances.spent != self._spent:
            self._spent = allowances.spent
            self._loop.call_soon(self._watched.restrict, allowances.restrict)  # whose faults are not ours
        if events or allowances.needs_saving:
            self._save_counts()
            self._keeper.write()
        for event in events:
            event.time = self.time_of_day()
            log.log(
                logging.INFO if event.event == "allowance_renewed" else logging.WARNING, "path %s", event.text
            )
        return events

    def _tell(self, events: list[Event]) -> None:
        for event in events:
            event.device = self._config.device
            self._hook.tell(event)
        self._keeper.hold(events, self._spans.take_changed())
        self._has_news |= bool(events)
        if events and self._eager_writes.allows(monotonic()):
            self._save()

    def _save(self) -> None:
        self._has_news = False
        with self._guard():
            self._save_counts()
        self._keeper.write()

    def _save_counts(self) -> None:
        counts = self._allowances.save() if self._allowances else None
        if counts and self._is_restored:  # or it would overwrite what it has not read
            self._keeper.hold_counts(counts)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            if self._faults.allows(monotonic()):
                log.exception("the history has a gap; please report this fault")


def _uptime() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)  # which runs on through a suspend
