"""Lays a lane out: which paths a flow is striped over.

A striped flow feels the delay of its slowest path. So the next path joins only when the backlog would
take longer to clear without it than it adds in delay, which is when a shard would arrive earlier by it.
It leaves when the load fits without it. A path whose delay outweighs its rate never joins.
"""

import math

from smated.core.paths.path import Path
from smated.core.paths.traffic.ledger import REPORT_SECONDS
from smated.core.paths.verdict import FIT, Verdict
from smated.core.plan.model import EQUAL_DELAY_SECONDS, FITS, Demand, Lane, PathView, protected_rate
from smated.core.plan.pool import Pool
from smated.core.wire.header import SEAL_BYTES, parity_overhead

CODING_DELAY_SECONDS = 0.02  # what a path may add for the sake of wider rounds, which cost less
_FREE_DELAY_SECONDS = 0.01  # what any path may add for the sake of its rate,
_DELAY_PER_DOUBLING_SECONDS = 0.4  # and one that doubles the rate this much more,
_FAILED_SHARE = 0.25  # or this share of it if the path has failed
_STALL_SECONDS = 0.1  # what a path that has stalled of late is taken to add for a feed
_FELT_LOSS = 0.004  # a flow feels the round trip of every resend that is likelier than this


def light_lane(core: list[PathView], spares: list[PathView], parity: int) -> Lane:
    """Light bins may have any carrier for a home, but their rounds are as wide as the near paths allow."""
    carriers, dedicated = _by_role(core, parity)
    stripe = (
        _near(carriers, [view.delay for view in carriers], parity + 1 - len(dedicated), parity > 0)
        + dedicated
    )
    return _lane(stripe, carriers, core, spares, parity)


def copied_lane(light: Lane, guards: list[PathView], spares: list[PathView], parity: int) -> Lane:
    """Each shard takes a carrier of the light lane, and its copies the other paths."""
    return _lane(guards, guards[:1], guards, spares, parity)._replace(carriers=light.carriers)


def heavy_lane(pool: Pool, spares: list[PathView], parity: int, demand: Demand, previous: Lane) -> Lane:
    """A protection path that has no parity to carry takes data after a failure, or to save a feed.

    A feed that has given up its parity takes the steadiest and quickest paths first, even a metered one that
    would have carried the parity.
    """
    core = pool.core
    carriers, dedicated = _by_role(core, parity)
    others = [view for view in core if view not in carriers + dedicated] + ([] if parity else pool.extras)
    is_slowed = demand.inelastic and any(view.verdict is Verdict.SLOWED for view in core)
    lends = pool.failures > 0 or demand.unresponsive or is_slowed
    carriers += [view for view in others if lends or view.settings.role != "protection"]
    is_bare_feed = demand.unresponsive and pool.protect > 0 and not parity
    stall = _STALL_SECONDS if is_bare_feed else 0.0
    delay = {view.path: _felt_delay(view, parity) + stall * view.has_stalled for view in carriers}
    carriers.sort(key=lambda v: (v not in core, v.settings.metered and not is_bare_feed, delay[v.path]))
    delays = [delay[view.path] for view in carriers]
    chosen = _near(carriers, delays, parity + 1 - len(dedicated), parity > 0 and demand.sustained)
    helpful, unproven, next_delay = list(chosen), [], 0.0
    for view in carriers[len(chosen) :]:
        added = delay[view.path] - max(delay[each.path] for each in helpful)
        if not _helps(view, added, helpful + dedicated, parity):
            unproven += [] if view.measured or view.settings.metered or view not in core else [view.path]
            continue
        helpful.append(view)
        rate, added = _rate(chosen + dedicated, parity), max(added, EQUAL_DELAY_SECONDS)
        stays = view.path in previous.stripe and demand.light + demand.heavy > FITS * rate
        if not next_delay and (stays or demand.backlog > rate * added):
            chosen.append(view)
        else:
            next_delay = next_delay or added
    stripe = chosen + dedicated
    unmeasured = [view.path for view in stripe if not view.measured and not view.settings.metered]
    if len(unmeasured) <= parity < len(stripe):  # the widest paths are never filled, so may be any width
        unproven += unmeasured
    lane = _lane(stripe, chosen, core if parity else [], spares, parity)
    # A copy is complete when either half arrives, and a wider round perhaps not until the last shard does.
    felt = chosen[:1] if parity and lane.width == 1 else chosen
    round_trip = max(max(2 * _felt_delay(view, parity), view.round_trip + view.jitter) for view in felt)
    jitter = max(view.jitter for view in felt)
    return lane._replace(
        round_trip=round_trip, jitter=jitter, next_delay=next_delay, unproven=tuple(unproven)
    )


def _by_role(core: list[PathView], parity: int) -> tuple[list[PathView], list[PathView]]:
    """Those for data, and those for parity alone. The last paths carry data whatever their role."""
    carriers = [view for view in core if view.settings.role != "protection"] or list(core)
    return carriers, [view for view in core if view not in carriers][:parity]


def _near(carriers: list[PathView], delays: list[float], needed: int, coding: bool) -> list[PathView]:
    """The first paths, as many as a round needs, and the unmetered ones that are hardly further."""
    count = max(needed, 1)
    limit = max(delays[:count]) + (CODING_DELAY_SECONDS if coding else EQUAL_DELAY_SECONDS)
    for view, delay in zip(carriers[count:], delays[count:], strict=True):
        if delay > limit or view.settings.metered or view.verdict not in FIT:
            break
        count += 1
    return carriers[:count]


def _felt_delay(view: PathView, parity: int) -> float:
    """Loss is felt as the wait for resends: ours without parity, and TCP's own on a stream."""
    hidden = parity and not view.is_stream
    resends = 0 if hidden or view.loss < _FELT_LOSS else int(math.log(_FELT_LOSS, view.loss))
    return view.delay + resends * (view.round_trip + REPORT_SECONDS / 2)


def _helps(view: PathView, added: float, others: list[PathView], parity: int) -> bool:
    own = view.rate if view.measured or view.settings.metered else view.proven
    rates = [each.rate for each in others]
    gain = protected_rate([*rates, own], parity) / max(protected_rate(rates, parity), 1.0) - 1
    worth = _DELAY_PER_DOUBLING_SECONDS * (1 if view.verdict in FIT else _FAILED_SHARE)
    return added <= _FREE_DELAY_SECONDS + gain * worth


def _rate(views: list[PathView], parity: int) -> float:
    return max(protected_rate([view.pace for view in views], min(parity, len(views) - 1)), 1.0)


def _lane(
    stripe: list[PathView],
    carriers: list[PathView],
    guards: list[PathView],
    spares: list[PathView],
    parity: int,
) -> Lane:
    width = max(min(len(stripe) - parity, len(carriers)), 1)
    max_datagram = min(view.max_datagram for view in (*carriers, *guards, *spares))
    return Lane(
        parity,
        width,
        _paths(carriers),
        _paths(stripe),
        _paths(guards),
        _paths(spares),
        body=max_datagram - SEAL_BYTES - (parity_overhead(width) if parity else 0),
        rate=_rate(stripe, parity),
    )


def _paths(views: list[PathView]) -> tuple[Path, ...]:
    return tuple([view.path for view in views])
