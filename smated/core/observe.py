"""Reads the core's parts into a snapshot."""

from smated.core.egress.egress import ClassTally
from smated.core.ingress.scheduler import Scheduler
from smated.core.paths.path import Path
from smated.core.plan.model import ClassPlan, protected_rate
from smated.core.snapshot import ClassSnapshot, Download, PathSnapshot, Use
from smated.core.wire.control import State
from smated.core.wire.description import Description


def observe_path(path: Path, classes: list[Scheduler]) -> PathSnapshot:
    tally, signals = path.tally, path.rate.signals
    return PathSnapshot(
        name=path.settings.name,
        state="up" if path.is_up else "down" if path.liveness.state is State.DOWN else "init",
        use=_use(path, classes),
        verdict=path.judge.verdict.value,
        reason=path.judge.reason,
        role=path.settings.role,
        metered=path.settings.metered,
        endpoint=str(path.route) if path.route else None,
        transport="tcp" if path.is_stream else "udp",
        batching=path.offload.batches,
        round_trip=path.ledger.round_trip if path.ledger.latest else None,
        queue_delay=signals.queue,
        loss=signals.loss,
        rate=path.rate.capacity * 8,
        pacing=path.rate.state,
        mtu=path.mtu.mtu,
        bytes_sent=tally.bytes_sent,
        bytes_received=tally.bytes_received,
        shards_sent=dict(tally.shards_sent),
        shards_received=dict(tally.shards_received),
        shards_lost=tally.shards_lost,
        shards_resent=tally.shards_resent,
        authentication_failures=tally.authentication_failures,
        failures=tally.failures,
    )


def _use(path: Path, classes: list[Scheduler]) -> Use:
    if not path.is_up:
        return "none"
    if path.liveness.silent:
        return "silent"
    return "active" if any(path in each.plan.views for each in classes) else "standby"


def observe_download(hub: Description, plan: ClassPlan) -> Download | None:
    """The site's own plan says which paths are in use now."""
    if hub.protect is None:
        return None
    used = [hub.rates.get(path.settings.name, 0.0) for path in plan.views if path.is_answering]
    protected = protected_rate(used, 1 if hub.protect == "auto" else hub.protect)
    return Download(dict(hub.rates), hub.protect, sum(used), protected)


def observe_classes(classes: list[Scheduler], received: dict[str, ClassTally]) -> tuple[ClassSnapshot, ...]:
    """A class that only the peer has shows what it received, and no protection."""
    own = {each.queue.rule.name: each for each in classes}
    return tuple(
        _observe_class(name, own.get(name), received.get(name, ClassTally())) for name in own | received
    )


def _observe_class(name: str, scheduler: Scheduler | None, tally: ClassTally) -> ClassSnapshot:
    queue, plan = (scheduler.queue, scheduler.plan) if scheduler else (None, ClassPlan())
    return ClassSnapshot(
        name=name,
        automatic=bool(queue and queue.wanted.protect == "auto"),
        protect_wanted=plan.wanted,
        protect_in_force=plan.in_force,
        shedding=plan.shedding,
        cost=scheduler.meter.cost if scheduler else 0.0,
        packets_sent=queue.queued - queue.count - queue.drops if queue else 0,
        queue_bytes=queue.size if queue else 0,
        queue_drops=queue.drops if queue else 0,
        ecn_marks=queue.marks if queue else 0,
        packets_received=tally.packets,
        shards_repaired=tally.repaired,
        packets_lost=tally.lost,
        resequencing_counts=(tally.packets - sum(tally.held[1:]), *tally.held[1:]),
        resequencing_seconds=tally.held_seconds,
    )
