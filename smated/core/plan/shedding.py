"""How much parity heavy flows keep when the paths cannot hold it and their data too.

Parity gives way to a failed path, since promise 1 says so, and to a flow that cannot slow down, which would
lose more packets than parity saves. Under "auto" it gives way to any overload.
"""

from smated.core.paths.verdict import NARROW_SHARE, Verdict
from smated.core.plan.model import FITS, ClassPlan, Demand, Lane, protected_rate
from smated.core.plan.pool import Pool
from smated.core.plan.striping import heavy_lane

_CATCH_UP_SECONDS = 0.25  # a load fits if a backlog would be gone this soon


def plan_heavy(pool: Pool, automatic: bool, demand: Demand, previous: ClassPlan) -> tuple[Lane, bool]:
    """The heavy lane, and whether it has shed parity."""
    core, spares = pool.core, pool.spares(demand.light + demand.heavy)
    need = demand.light + demand.heavy + demand.backlog / _CATCH_UP_SECONDS

    def lane(parity: int) -> Lane:
        return heavy_lane(pool, spares[: max(parity + 1 - len(core), 0)], parity, demand, previous.heavy)

    if automatic and not demand.sustained:  # TCP leaves slow start at any added delay, such as a guard's
        return lane(0), demand.heavy > 0 and len(core) > 1
    full = lane(min(pool.protect, len(core) + len(spares) - 1))
    if not (full.parity and (demand.overloaded or demand.unresponsive or previous.shedding)):
        return full, False
    if previous.shedding and _has_room(pool, full, need, demand) and not (automatic and demand.overloaded):
        return full, False
    if demand.unresponsive:
        lanes = (lane(parity) for parity in reversed(range(full.parity)))
        shed = next(each for each in lanes if need <= FITS * each.rate or not each.parity)
        return shed._replace(unproven=full.unproven), True
    least = 0 if automatic else max(pool.protect - _failures(pool, full, demand.inelastic), 0)
    is_due = automatic or previous.shedding or (need > FITS * full.rate and not full.next_delay)
    return (lane(least), True) if is_due and least < full.parity else (full, False)


def _has_room(pool: Pool, lane: Lane, need: float, demand: Demand) -> bool:
    """Whether parity may return. A wrong guess costs a feed packets, so no passing state will do.

    The load is low between key frames, and a silent path may be back in a moment, narrower than its stand-in.
    """
    if demand.unresponsive and any(view.verdict is Verdict.SILENT for view in pool.failed):
        return False
    return max(need, demand.usual if demand.inelastic else 0.0) <= FITS * lane.rate


def _failures(pool: Pool, lane: Lane, inelastic: bool) -> int:
    count = pool.failures
    if inelastic:  # TCP would adapt to a narrower backup, or a slow or far path; others would lose packets
        count = max(count, sum(not view.settings.is_standby for view in pool.failed))
        count += sum(view.verdict is Verdict.SLOWED or view.path not in lane.stripe for view in pool.core)
    rates = [view.rate for view in pool.core]  # the verdicts hold for the default class, which may want less
    narrow = sum(protected_rate(rates, t) < NARROW_SHARE * sum(rates) for t in range(1, lane.parity + 1))
    return max(count, narrow if len(rates) > lane.parity else 0)
