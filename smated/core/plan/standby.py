"""Which standby paths a class uses: backups, metered paths and last resorts."""

from collections.abc import Sequence

from smated.core.paths.path import Path
from smated.core.paths.verdict import FIT, Verdict
from smated.core.plan.model import ClassPlan, Demand, PathView

_RELEASE_SECONDS = 3.0  # a standby path stays in use this long after it was last needed
_ORDER = {"working": 0, "backup": 1, "last-resort": 2}


def call_up(
    views: Sequence[PathView], protect: int, demand: Demand, previous: ClassPlan, now: float
) -> dict[Path, float]:
    """The standby paths to use, and until when.

    They join while too few others are fit, and metered working ones for overflow too. A last resort joins
    only while no other path is fit, and leaves as soon as one is.
    """
    standby = [view for view in views if view.settings.is_standby and view.verdict is not Verdict.DOWN]
    standby.sort(
        key=lambda v: (v.verdict not in FIT, _ORDER[v.settings.role], v.path not in previous.reserves)
    )
    fit = [view for view in views if view.verdict in FIT and not view.settings.is_standby]
    reserves = {}
    for view in standby:
        path, role = view.path, view.settings.role
        if role == "last-resort":
            is_needed, stay = not fit, 0.0
        else:
            overflows = role == "working" and takes_overflow(path, demand, previous)
            is_needed, stay = overflows or _is_short(fit, protect), _RELEASE_SECONDS
        if is_needed:
            reserves[path] = now + stay
            fit += [view] * (view.verdict in FIT)
        elif stay and now < previous.reserves.get(path, now):
            reserves[path] = previous.reserves[path]
    return reserves


def takes_overflow(path: Path, demand: Demand, previous: ClassPlan) -> bool:
    """Once it has joined, a path stays until the load fits the stripe without it."""
    return demand.overflowing or path in previous.heavy.stripe


def _is_short(fit: list[PathView], protect: int) -> bool:
    return len(fit) <= protect or all(view.settings.role == "protection" for view in fit)
