"""One of a hub's many sites. It is driven as a `Tunnel` is, but has a core only once the site has dialled."""

import math
from collections import Counter
from dataclasses import replace
from functools import lru_cache

from smated.core.drops import Drop
from smated.core.engine import Batch
from smated.core.engine.fast_path import FastPath
from smated.core.limiter import Events
from smated.core.output import Output, Route
from smated.core.session.handshake import Entropy
from smated.core.session.keyring import Numbers
from smated.core.settings import KEY_BYTES, MAX_PATHS, Network, Policy, Settings
from smated.core.sites.shared import Shared
from smated.core.sites.sources import source_filter
from smated.core.snapshot import Snapshot
from smated.core.tunnel import Tunnel

_ABSENT_SECONDS = 30.0  # of silence with no path up: by then every queue and unproved session has expired
_ABSENT_POLL_SECONDS = 60.0  # only so that its keys expire too
_ANSWERS_PER_SECOND = 8 * MAX_PATHS  # twice a site's fastest dialling
_WEIGH_EVERY = 1024  # datagrams and frames, which can add some tens of MiB at the very worst


class HubSite(Numbers):
    def __init__(
        self, settings: Settings, sources: tuple[Network, ...], shared: "Shared[HubSite]", entropy: Entropy
    ) -> None:
        self.settings, self._shared, self._entropy = settings, shared, entropy
        self._filter = source_filter(sources)
        self._core: Tunnel | None = None
        self._events = Events()
        self._drops: Counter[str] = Counter()
        self._heard_at = -math.inf
        self._unweighed = self._relayed = 0
        self.fast_path: FastPath | None = None  # its core's, while the site is present
        self._answers_paid_until = -math.inf
        self.answers = 0  # to initiations

    def reconfigure(self, settings: Settings, sources: tuple[Network, ...], now: float) -> None:
        self._filter = source_filter(sources)
        self._guard_fast_path()
        if self._core and not settings.keys:
            self.stop()
            self._events.notice("no key", "warning", "ended its session, since it has no key any more", now)
        elif self._core and settings != self.settings:
            self._core.reconfigure(settings, now)
            self._heard_at = now  # so that a revoked session ends on time
        self.settings = settings

    def send(self, frames: Batch, now: float) -> None:
        if self._core and not self._is_absent(now):
            self._unweighed += len(frames)
            self._core.send(frames, now)
        else:
            self.count_drop(Drop.SITE_ABSENT, len(frames))

    def receive(self, datagrams: Batch, route: Route, now: float) -> None:
        if not self._core:
            self._core = Tunnel(self.settings, now, self._entropy, numbers=self)
            self._relayed = 0
            self._guard_fast_path()
            self._shared.join(self)
        self._heard_at = now
        self._unweighed += len(datagrams)
        self._core.receive(datagrams, route, now)

    def poll(self, now: float) -> Output:
        if self._core and self._unweighed >= _WEIGH_EVERY:
            self._unweighed = 0
            self._shared.weigh(self, now)
        output = self._core.poll(now) if self._core else Output(deadline=math.inf)
        if self._core and (relayed := self._core.shards_relayed - self._relayed):
            self._heard_at, self._relayed = now, self._relayed + relayed
            self._unweighed += relayed
        if arrived := len(output.frames):
            output.frames = self._filter.keep(output.frames)
            if refused := arrived - len(output.frames):
                self._note_refused(refused, now)
        self.fast_path = self._core.fast_path if self._core else None
        if self._is_absent(now):
            self.fast_path = None
            output.deadline = max(output.deadline, now + _ABSENT_POLL_SECONDS)
        output.events += self._events.take()
        return output

    def restart(self, cause: str, now: float) -> None:
        """The site finds its session gone, and dials again."""
        self.stop()
        self._events.notice("restart", "warning", f"starting afresh, because {cause}", now)

    def stop(self) -> None:
        if self._core and self._core.fast_path:
            self._core.fast_path.reclaim()  # the driver may hold it until the next poll
        if self._core:
            vars(self._core).clear()  # its parts refer back to it, so its buffers would await the collector
        self._core = self.fast_path = None
        self._shared.leave(self)

    def count_drop(self, reason: str, count: int = 1) -> None:
        self._drops[reason] += count

    def snapshot(self, now: float) -> Snapshot:
        snapshot = self._core.snapshot(now) if self._core else before_dialling(self.settings.policy)
        if not self._drops:
            return snapshot
        return replace(snapshot, drops={key: n + self._drops[key] for key, n in snapshot.drops.items()})

    @property
    def is_up(self) -> bool:
        return self._core is not None and self._core.is_up

    @property
    def frame_limit(self) -> int:
        return self._core.frame_limit if self._core else 0

    @property
    def memory(self) -> int:
        return self._core.memory if self._core else 0

    def holds(self, number: int) -> bool:
        return self._core is not None and self._core.holds(number)

    def claim(self, number: int) -> bool:
        if not self._shared.claim(number, self):
            return False
        self.answers += 1
        self._answers_paid_until = max(self._answers_paid_until, self._heard_at) + 1 / _ANSWERS_PER_SECOND
        return True

    def may_dial(self, now: float) -> bool:
        """Only answers count, which take curve arithmetic. So replays cannot use up the allowance."""
        return self._answers_paid_until < now + 1

    @property
    def max_pending(self) -> int:
        return self._shared.pending_share

    def _guard_fast_path(self) -> None:
        if self._core and self._core.fast_path:
            self._core.fast_path.sources = self._filter

    def _is_absent(self, now: float) -> bool:
        return now - self._heard_at > _ABSENT_SECONDS and not self.is_up

    def _note_refused(self, count: int, now: float) -> None:
        self.count_drop(Drop.WRONG_SOURCE, count)
        text = "dropped packets from outside its networks; if they are its own, add to its routes or sources"
        self._events.notice("source", "warning", text, now, burst=1)


@lru_cache
def before_dialling(policy: Policy | None) -> Snapshot:
    return Tunnel(Settings((bytes(KEY_BYTES),), policy=policy), 0.0).snapshot(0.0)
