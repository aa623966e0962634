"""Makes a class's plan: a pure function of the verdicts, the policy, the load and the plan before it."""

from collections.abc import Sequence

from smated.core.paths.verdict import FIT, Verdict
from smated.core.plan.model import ClassPlan, Demand, Lane, PathView, Wanted
from smated.core.plan.pool import Pool, pool_of, without_metered
from smated.core.plan.shedding import plan_heavy
from smated.core.plan.standby import call_up
from smated.core.plan.striping import copied_lane, light_lane
from smated.core.settings import MAX_PROTECT

RESIDUAL_LOSS = 0.001  # what "auto" aims to leave, at most


def plan_class(
    views: Sequence[PathView], wanted: Wanted, demand: Demand, previous: ClassPlan, now: float
) -> ClassPlan:
    views = [view for view in views if not wanted.paths or view.settings.name in wanted.paths]
    views.sort(key=lambda view: (view.settings.metered, view.delay))
    automatic, least = (True, 1) if wanted.protect == "auto" else (False, wanted.protect)
    reserves = call_up(views, least, demand, previous, now)
    members = [view for view in views if not view.settings.is_standby or view.path in reserves]
    fit = [view for view in members if view.verdict in FIT]
    protect = parity_for([view.loss + view.stalls for view in fit]) if automatic else least
    pool = pool_of(members, protect)
    if not pool.core:
        return ClassPlan(wanted=protect, reserves=reserves)
    bulk = without_metered(pool, demand, previous) if automatic else pool
    light = _light(bulk, demand)
    call = _call(pool, light if bulk is pool else _light(pool, demand), light) if automatic else light
    heavy, shedding = plan_heavy(bulk, automatic, demand, previous)
    named = {*call.guards, *call.spares, *light.spares, *heavy.stripe, *heavy.spares}
    return ClassPlan(
        call,
        light,
        heavy,
        wanted=protect,
        in_force=max(min((call if automatic else heavy).parity, protect, len(fit) - 1), 0),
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


def _light(pool: Pool, demand: Demand) -> Lane:
    spares = pool.spares(demand.light)
    return light_lane(pool.core, spares, min(pool.protect, len(pool.core) + len(spares) - 1))


def _call(pool: Pool, guarded: Lane, light: Lane) -> Lane:
    """Under "auto", metered paths guard calls too, and while any path stalls, every unmetered one does."""
    unmetered = [view for view in pool.core + pool.failed if not view.settings.metered]
    free = [view for view in unmetered if view.verdict is not Verdict.DOWN]
    parity = min(len(free) - 1, MAX_PROTECT) if any(view.has_stalled for view in unmetered) else 0
    if parity > guarded.parity:
        return copied_lane(light, pool.core, [view for view in free if view not in pool.core], parity)
    return light if guarded is light else guarded._replace(carriers=light.carriers, width=1)
