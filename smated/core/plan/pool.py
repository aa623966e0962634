"""The paths that a lane may be laid over, sorted by their verdicts."""

from typing import NamedTuple

from smated.core.paths.verdict import FIT, Verdict
from smated.core.plan.model import FITS, ClassPlan, Demand, PathView
from smated.core.plan.standby import takes_overflow

_USABLE = frozenset({Verdict.COLLAPSED, Verdict.NARROW, Verdict.LOSSY, Verdict.FLAPPING})
_TIERS = (FIT, _USABLE, {Verdict.LATE}, {Verdict.SILENT})  # data goes to the first that has any path


class Pool(NamedTuple):
    core: list[PathView]  # the fit paths, or else the best that there are
    failed: list[PathView]  # the rest
    protect: int
    overflow: tuple[PathView, ...] = ()  # metered paths that take no parity, but data that the others cannot

    @property
    def extras(self) -> list[PathView]:
        """Paths outside the core that may add their rate to traffic without parity."""
        usable = [view for view in self.failed if view.verdict in _USABLE or view.verdict is Verdict.LATE]
        return [*usable, *self.overflow]

    @property
    def failures(self) -> int:
        """Failed paths, less the backups that stand in for them."""
        regular = sum(view.settings.role in ("working", "protection") for view in self.core + self.failed)
        return regular - len(self.core)

    def spares(self, load: float) -> list[PathView]:
        """Failed paths whose parity may yet arrive, as many as the core lacks.

        First come those that the load fits, then any that are only silent.
        """
        spares = [
            view
            for view in self.failed
            if view.verdict is Verdict.SILENT or (view.verdict in _USABLE and load < FITS * view.rate)
        ]
        spares.sort(key=lambda view: (view.verdict is Verdict.SILENT, load >= FITS * view.rate, view.loss))
        return spares[: max(self.protect + 1 - len(self.core), 0)]


def pool_of(members: list[PathView], protect: int) -> Pool:
    core = next((tier for each in _TIERS if (tier := [v for v in members if v.verdict in each])), [])
    return Pool(core, [view for view in members if view not in core], protect)


def without_metered(pool: Pool, demand: Demand, previous: ClassPlan) -> Pool:
    """For video and downloads under "auto": a metered path takes their data if it must, but no parity."""
    failed = [view for view in pool.failed if not view.settings.metered]
    free = [view for view in pool.core if not view.settings.metered]
    if len(free) == len(pool.core) and len(failed) == len(pool.failed):
        return pool
    if all(view.settings.role == "protection" for view in free):
        return Pool(pool.core, failed, min(pool.protect, len(free)))
    overflow = tuple(
        view
        for view in pool.core
        if view.settings.metered
        and (view.settings.role == "working" or pool.failed or demand.unresponsive)
        and takes_overflow(view.path, demand, previous)
    )
    return Pool(free, failed, pool.protect, overflow)
