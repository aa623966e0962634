"""Compares the paths' measurements, has each path judged, and describes it for the plan."""

import math
from collections.abc import Sequence

from smated.core.paths.path import Path
from smated.core.paths.rate.signals import SHARD_BYTES
from smated.core.paths.verdict import NARROW_SHARE, Evidence, Verdict
from smated.core.plan.model import CALL_RATE, PathView
from smated.core.wire.header import MASK, STAMPS_PER_SECOND

_LAG_WRAP_SECONDS = (MASK + 1) / STAMPS_PER_SECOND
_OTHERWISE_FAILED = frozenset({Verdict.COLLAPSED, Verdict.LOSSY, Verdict.LATE})


def judge_paths(
    paths: Sequence[Path], protect: int, shedding: bool, elapsed: float, now: float
) -> list[PathView]:
    """`protect` is the number of failures for which a path may be too narrow."""
    up = [path for path in paths if path.is_up]
    delays = _delays(up)
    rates = {path: path.rate.capacity for path in up}
    shares = _narrowness(rates, max(protect, 1))
    others = {path: rate for path, rate in rates.items() if path.settings.role != "last-resort"}
    quickest = min(delays.values(), default=0.0)
    views = []
    for path in paths:
        rate, signals, delay = path.rate, path.rate.signals, delays.get(path, 0.0)
        evidence = Evidence(
            up=path.is_up,
            silent=path.liveness.silent,
            flapping=now < path.liveness.held_until,
            rate=rate.capacity,
            proven=rate.proven,
            widest_other=max([each for other, each in others.items() if other is not path], default=0.0),
            bound_share=shares.get(path, 1.0),
            loss=rate.incurable_loss + path.stalled_share,
            lateness=delay - quickest,
            mtu_share=path.mtu.mtu / max(path.mtu.largest, path.mtu.mtu),
            spike=signals.spike,
        )
        path.judge.limit_usual(rate.ceiling)
        path.judge.weigh(evidence, path.ledger.arrived_bytes, shedding, elapsed)
        views.append(
            PathView(
                path,
                path.settings,
                path.judge.verdict,
                delay,
                signals.base_round_trip,
                max(signals.tolerance(math.inf), signals.spike - signals.tolerance(evidence.rate)),
                evidence.rate,
                evidence.rate if rate.is_measured(now) else max(evidence.rate, rate.estimate),
                rate.proven,
                rate.is_measured(now),
                rate.incurable_loss,
                path.stalled_share,
                path.max_datagram,
                path.is_stream,
                path.judge.has_stalled,
            )
        )
    return views


def _narrowness(rates: dict[Path, float], protect: int) -> dict[Path, float]:
    """A standby path would take a narrow one's traffic for good, so it may only if a call would not fit."""
    regular = {path: rate for path, rate in rates.items() if not path.settings.is_standby}
    standby = max([rate for path, rate in rates.items() if path not in regular], default=0.0)
    shares = _bound_shares(regular, protect)
    if not standby:
        return shares
    beside = min(standby, CALL_RATE / NARROW_SHARE)
    own = {path: rate / (rate + beside) if path.rate.knows_limit else 1.0 for path, rate in regular.items()}
    return _bound_shares(rates, protect) | {path: min(own[path], shares.get(path, 1.0)) for path in regular}


def _bound_shares(rates: dict[Path, float], protect: int) -> dict[Path, float]:
    """For each path that sets the protected bound: the bound's share of the sum, or its own of the bound."""
    sound = [path for path in rates if _is_ranked(path.judge.conditions)]
    ranked = sorted(sound, key=rates.__getitem__, reverse=True)
    limiting = ranked[min(protect, len(ranked) - 1) :] if len(ranked) > 1 else []
    bound, total = sum(rates[path] for path in limiting), sum(rates[path] for path in ranked)
    share = bound / total if limiting and all(path.rate.knows_limit for path in limiting) else 1.0
    return {path: min(share, rates[path] / bound) for path in limiting if path.rate.knows_limit}


def _is_ranked(conditions: list[Verdict]) -> bool:
    """A narrow path stays ranked, or it would pass for sound when another condition ends."""
    return Verdict.NARROW in conditions or _OTHERWISE_FAILED.isdisjoint(conditions)


def _delays(paths: Sequence[Path]) -> dict[Path, float]:
    """One way. Differences of lag between paths are differences of delay."""
    delays = {path: path.ledger.round_trip / 2 for path in paths}
    measured = [path for path in paths if path.rate.signals.floor < math.inf]
    if measured:
        quickest = min(measured, key=lambda path: path.rate.signals.base_round_trip).rate.signals
        for path in measured:
            rate, signals, half = path.rate, path.rate.signals, _LAG_WRAP_SECONDS / 2
            # The queue that we keep on a busy path is no reason to avoid it, but a longer one is.
            lag = max(signals.floor, signals.lag - signals.tolerance(rate.estimate))
            later = (lag - quickest.floor + half) % _LAG_WRAP_SECONDS - half
            delay = min(max(quickest.base_round_trip / 2 + later, 0.0), path.ledger.round_trip)
            delays[path] = delay + signals.noise + SHARD_BYTES / rate.capacity
    return delays
