"""MATE (Elwalid, Jin, Low and Widjaja, INFOCOM 2001): moves bins until marginal costs are equal.

It knows nothing of shards or sockets. It is given each path's marginal cost as a function of added
load, and each bin's load, and answers with the bins to move.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Generic, TypeVar

TOLERANCE_SECONDS = 0.004  # marginal costs this close count as equal
_TOLERANCE_SHARE = 0.1  # or this close, relative to the lower
_LASTING_PERIODS = 2
_STEP = 0.5  # of the Newton step, to be stable with stale costs
_MIN_STEP = 0.05
_SWELL = 1.3  # a bin must gain even if it grows this much by the move, as one that fills its path will

PathT = TypeVar("PathT", bound=Hashable)
BinT = TypeVar("BinT", bound=Hashable)
Marginal = Callable[[float], float]


class Mate(Generic[PathT, BinT]):
    def __init__(self) -> None:
        self.balancing = False  # or else monitoring
        self._uneven_periods = 0
        self._step = _STEP
        self._targets: set[PathT] = set()

    def step(
        self, marginals: Mapping[PathT, Marginal], loads: Mapping[PathT, Mapping[BinT, float]]
    ) -> dict[BinT, PathT]:
        """Call once a period, which must outlast the paths' feedback."""
        costs = {path: marginal(0.0) for path, marginal in marginals.items()}
        least = min(costs.values())
        tolerance = max(TOLERANCE_SECONDS, _TOLERANCE_SHARE * least)
        # Balancing goes on to half the spread that starts it, so that noise does not start it again.
        limit = least + (tolerance / 2 if self.balancing else tolerance)
        dear = [path for path in costs if loads.get(path) and costs[path] > limit]
        self._uneven_periods = self._uneven_periods + 1 if dear else 0
        moves: dict[BinT, PathT] = {}
        if self._uneven_periods >= _LASTING_PERIODS:
            # If the path that we just filled is now the dearest, others on these links stepped with us.
            overshot = max(dear, key=costs.__getitem__) in self._targets
            self._step = max(self._step / 2, _MIN_STEP) if overshot else min(self._step * 1.1, _STEP)
            added = dict.fromkeys(costs, 0.0)
            for source in sorted(dear, key=costs.__getitem__, reverse=True):
                moves |= _project(source, loads[source], marginals, added, self._step)
        self.balancing, self._targets = bool(moves), set(moves.values())
        return moves


def _project(
    source: PathT,
    loads: Mapping[BinT, float],
    marginals: Mapping[PathT, Marginal],
    added: dict[PathT, float],
    step: float,
) -> dict[BinT, PathT]:
    """A step against the gradient, towards the cheapest path, scaled by the curvature of both.

    No path can give more than it has, which is the projection (Bertsekas and Gallager, section 5.7).
    """
    target = min(added, key=lambda path: marginals[path](added[path]))
    here, there = marginals[source], marginals[target]
    gradient = here(added[source]) - there(added[target])
    if gradient <= 0:
        return {}
    total = sum(loads.values())
    delta = total / 20
    curvature = (gradient - here(added[source] - delta) + there(added[target] + delta)) / delta
    most = total * step / _STEP  # or, where the costs are flat, a short step would still move everything
    amount = min(most, step * gradient / curvature) if curvature > 0 else most
    moves: dict[BinT, PathT] = {}
    ranked = sorted(loads.items(), key=lambda item: item[1], reverse=True)
    for index, (bin, load) in enumerate(ranked):
        last_chance = not moves and index == len(ranked) - 1
        if load > amount * 1.001 and not last_chance:
            continue
        # A bin is indivisible. It moves only if it is better off, or a lone heavy one would never rest.
        if there(added[target] + load * _SWELL) < here(added[source]) - TOLERANCE_SECONDS / 4:
            moves[bin] = target
            amount -= load
            added[source] -= load
            added[target] += load
    return moves
