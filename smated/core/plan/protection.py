"""Makes a class's plan: a pure function of the verdicts, the policy, the load and the plan before it."""

from collections.abc import Mapping, Sequence

from smated.core.paths.path import Path
from smated.core.paths.verdict import FIT, NARROW_SHARE, Verdict
from smated.core.plan.model import FITS, ClassPlan, Demand, Lane, PathView, Wanted, protected_rate
from smated.core.plan.striping import heavy_lane, light_lane
from smated.core.settings import MAX_PROTECT

RESIDUAL_LOSS = 0.001  # what "auto" aims to leave, at most
_RELEASE_SECONDS = 3.0  # a standby path stays in use this long after it was last needed
_CATCH_UP_SECONDS = 0.25  # a load fits if a backlog would be gone this soon
_USABLE = frozenset({Verdict.COLLAPSED, Verdict.NARROW, Verdict.LOSSY, Verdict.FLAPPING})
_TIERS = (FIT, _USABLE, {Verdict.LATE}, {Verdict.SILENT})  # data goes to the first that has any path


def plan_class(
    views: Sequence[PathView], wanted: Wanted, demand: Demand, previous: ClassPlan, now: float
) -> ClassPlan:
    views = [view for view in views if not wanted.paths or view.settings.name in wanted.paths]
    views.sort(key=lambda view: (view.settings.metered, view.delay))
    least = 1 if wanted.protect == "auto" else wanted.protect
    reserves = _call_up(views, least, demand.overflowing, previous.reserves, now)
    members = [view for view in views if not view.settings.is_standby or view.path in reserves]
    fit = [view for view in members if view.verdict in FIT]
    core = next((tier for each in _TIERS if (tier := [v for v in members if v.verdict in each])), [])
    protect = (
        parity_for([view.loss + view.stalls for view in fit]) if wanted.protect == "auto" else wanted.protect
    )
    if not core:
        return ClassPlan(wanted=protect, reserves=reserves)
    failed = [view for view in members if view not in core]
    spares = _spares(failed, protect + 1 - len(core), demand.light)
    light = light_lane(core, spares, min(protect, len(core) + len(spares) - 1))
    heavy, shedding = _heavy(core, failed, protect, wanted, demand, previous)
    named = {*light.guards, *light.spares, *heavy.stripe, *heavy.spares}
    return ClassPlan(
        light,
        light,
        heavy,
        wanted=protect,
        in_force=max(min((light if wanted.protect == "auto" else heavy).parity, len(fit) - 1), 0),
        shedding=shedding,
        lacks_paths=len(fit) <= least,
        views={view.path: view for view in members if view.path in named},
        reserves=reserves,
    )


def parity_for(losses: Sequence[float]) -> int:
    """The least parity, from one up, that keeps a shard on the worst path under the residual loss."""
    worst, *others = sorted(losses, reverse=True) or [0.0]
    exactly = [1.0]  # the chance that exactly so many of the others lose their shard
    for loss in others:
        exactly = [a * (1 - loss) + b * loss for a, b in zip([*exactly, 0], [0, *exactly], strict=True)]
    most = max(min(len(others), MAX_PROTECT), 1)
    return next((t for t in range(1, most) if worst * sum(exactly[t:]) < RESIDUAL_LOSS), most)


def _call_up(
    views: list[PathView], protect: int, overflowing: bool, before: Mapping[Path, float], now: float
) -> dict[Path, float]:
    """The standby paths to use: while too few others are fit, and metered working ones for overflow too."""
    reserves = {path: until for path, until in before.items() if now < until}
    fit = [view for view in views if view.verdict in FIT and not view.settings.is_standby]
    standby = [view for view in views if view.settings.is_standby and view.verdict is not Verdict.DOWN]
    standby.sort(key=lambda v: (v.verdict not in FIT, v.settings.role == "backup", v.path not in reserves))
    for view in standby:
        short = len(fit) <= protect or all(each.settings.role == "protection" for each in fit)
        if short or (overflowing and view.settings.role == "working"):
            reserves[view.path] = now + _RELEASE_SECONDS
            fit += [view] * (view.verdict in FIT)
    return reserves


def _spares(failed: list[PathView], count: int, load: float) -> list[PathView]:
    """Failed paths whose parity may yet arrive: those that the load fits, then any that are only silent."""
    spares = [
        view
        for view in failed
        if view.verdict is Verdict.SILENT or (view.verdict in _USABLE and load < FITS * view.rate)
    ]
    spares.sort(key=lambda view: (view.verdict is Verdict.SILENT, load >= FITS * view.rate, view.loss))
    return spares[: max(count, 0)]


def _heavy(
    core: list[PathView],
    failed: list[PathView],
    protect: int,
    wanted: Wanted,
    demand: Demand,
    previous: ClassPlan,
) -> tuple[Lane, bool]:
    """The heavy lane, and whether it has shed parity. Parity gives way to data only for a failed path."""
    spares = _spares(failed, protect + 1 - len(core), demand.light + demand.heavy)
    usable = [view for view in failed if view.verdict in _USABLE or view.verdict is Verdict.LATE]

    def lane(parity: int) -> Lane:
        return heavy_lane(
            core, usable, spares[: max(parity + 1 - len(core), 0)], parity, demand, previous.heavy
        )

    automatic = wanted.protect == "auto"
    if (
        automatic and not demand.sustained
    ):  # TCP leaves slow start at the first added delay, such as a guard's
        return lane(0), demand.heavy > 0 and len(core) > 1
    full = lane(min(protect, len(core) + len(spares) - 1))
    if not (demand.overloaded or demand.unresponsive or previous.shedding):
        return full, False
    if demand.unresponsive and full.parity:
        need = demand.light + demand.heavy + demand.backlog / _CATCH_UP_SECONDS
        lanes = [full] * previous.shedding + [lane(parity) for parity in reversed(range(full.parity))]
        chosen = next((each for each in lanes if need <= FITS * each.rate), lanes[-1])
        return chosen._replace(unproven=full.unproven), chosen is not full
    least = 0 if automatic else max(protect - _failures(core, failed, full, demand.inelastic), 0)
    unfitting = demand.light + demand.heavy + demand.backlog / _CATCH_UP_SECONDS > FITS * full.rate
    begins = demand.overloaded and (automatic or (unfitting and not full.next_delay))
    if least < full.parity and (begins or (previous.shedding and unfitting)):
        return lane(least), True
    return full, False


def _failures(core: list[PathView], failed: list[PathView], lane: Lane, inelastic: bool) -> int:
    """Failed paths, less the backups that stand in for them."""
    count = sum(view.settings.role != "backup" for view in core + failed) - len(core)
    if (
        inelastic
    ):  # TCP would adapt to a path that is slower or too far away; other traffic would lose packets
        count += sum(view.verdict is Verdict.SLOWED or view.path not in lane.stripe for view in core)
    rates = [view.rate for view in core]  # the verdicts hold for the default class, which may want less
    narrow = sum(protected_rate(rates, t) < NARROW_SHARE * sum(rates) for t in range(1, lane.parity + 1))
    return max(count, narrow if len(core) > lane.parity else 0)
