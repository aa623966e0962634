"""Gives each pinned bin a home path, and feeds MATE the measurements that move it."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Protocol

from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.plan.mate import TOLERANCE_SECONDS, Marginal, Mate
from smated.core.plan.model import FITS, PathView

_PERIOD_SECONDS = 0.25
_ABSENCE_SECONDS = 1.0  # bins return to a path that is back sooner; else they choose again
_IDLE_PERIODS = 8  # after which a bin chooses again
_LOSS_SECONDS = 0.5  # what losing every shard costs, as delay
_METERED_SECONDS = 1.0
_KNEE = 0.95  # of utilisation, past which the cost goes on as a straight line
_MIN_WEIGHT = 0.02


def marginal_cost(delay: float, rate: float, load: float, added: float) -> float:
    """The derivative of load times delay, for a path that queues like M/M/1."""
    utilisation = max(load + added, 0.0) / rate
    slack = 1 - min(utilisation, _KNEE)
    queueing = 1 / slack**2 - 1 + 2 / slack**3 * max(utilisation - _KNEE, 0.0)
    return delay + queueing * SHARD_BYTES / rate


class Bin(Hashable, Protocol):
    """What the balancer needs of a bin."""

    tag: int
    home: Path | None
    home_epoch: int
    load: int  # bytes in this period


class Balancer:
    def __init__(self) -> None:
        self._mate: Mate[Path, Bin] = Mate()
        self._epoch = 0
        self._seen_at: dict[Path, float] = {}
        self._active: dict[Bin, int] = {}  # periods since it carried anything
        self._period_start = -math.inf
        self._queues: dict[Path, float] = {}
        self._loads: dict[Path, float] = {}
        self._turns: dict[Path, float] = {}
        self._cheapest: list[Path] = []
        self._counted: dict[Path, int] = {}  # each path's pinned bytes when the period began
        self._hosts: dict[Path, PathView] = {}

    def path_of(self, bin: Bin, protect: int) -> Path:
        """Its home, or a stand-in while that is briefly out of use."""
        if bin.home_epoch != self._epoch or bin.home not in self._seen_at:
            bin.home, bin.home_epoch = self._next_turn(protect), self._epoch
            self._active[bin] = 0
        if bin.home in self._hosts:
            return bin.home
        return self._cheapest[bin.tag // 2 % len(self._cheapest)]

    def _next_turn(self, protect: int) -> Path:
        """Equal paths share the bins, so that rounds fill. More parity for a path means less data."""
        path = min(self._cheapest, key=self._turns.__getitem__)
        shares = sum(each.settings.parity_share for each in self._cheapest)
        parity = (
            protect * path.settings.parity_share / shares if shares and len(self._cheapest) > protect else 0
        )
        self._turns[path] += 1 / max(1 - parity, _MIN_WEIGHT)
        return path

    def update(self, carriers: list[PathView], now: float) -> None:
        hosts = {view.path: view for view in carriers}
        changed, self._hosts = hosts.keys() != self._hosts.keys(), hosts
        members = set(self._seen_at)
        self._seen_at = {
            path: at for path, at in self._seen_at.items() if path in hosts or now - at < _ABSENCE_SECONDS
        }
        self._seen_at |= dict.fromkeys(hosts, now)
        if not members.issuperset(hosts) and self._is_light():
            self._epoch += 1
        period = max(_PERIOD_SECONDS, 1.5 * max(view.round_trip for view in carriers))
        if now - self._period_start >= period:
            self._balance(now - self._period_start)
            self._period_start = now
        elif not changed:
            return
        costs = {path: self._marginal(path)(0.0) for path in hosts}
        cheapest = [path for path, cost in costs.items() if cost <= min(costs.values()) + TOLERANCE_SECONDS]
        if set(cheapest) != set(self._cheapest):
            self._cheapest, self._turns = cheapest, dict.fromkeys(cheapest, 0.0)

    def _is_light(self) -> bool:
        """Whether all bins may choose again at once. A real load would swamp the path that they chose."""
        load = sum(self._loads.get(path, 0.0) for path in self._hosts)
        return load < _KNEE * min(view.rate for view in self._hosts.values())

    def _balance(self, elapsed: float) -> None:
        loads: dict[Path, dict[Bin, float]] = {path: {} for path in self._hosts}
        for bin, idle in list(self._active.items()):
            if bin.load and bin.home_epoch == self._epoch and bin.home in loads:
                loads[bin.home][bin] = bin.load / elapsed
            self._active[bin] = 0 if bin.load else idle + 1
            bin.load = 0
            if idle >= _IDLE_PERIODS:
                bin.home = None
                del self._active[bin]
        for path in self._hosts:
            self._loads[path] = (path.pinned_bytes - self._counted.get(path, 0)) / elapsed
            self._counted[path] = path.pinned_bytes
            self._queues[path] = (self._queues.get(path, 0.0) * 3 + path.rate.signals.queue) / 4
        for bin, path in self._mate.step({path: self._marginal(path) for path in loads}, loads).items():
            bin.home = path

    def _marginal(self, path: Path) -> Marginal:
        view = self._hosts[path]
        delay = view.delay + self._queues.get(path, 0.0) / 2
        delay += _LOSS_SECONDS * (view.loss + view.stalls) + _METERED_SECONDS * view.settings.metered
        rate = view.rate if view.measured else max(view.rate, view.proven / FITS)
        return partial(marginal_cost, delay, rate, self._loads.get(path, 0.0))
