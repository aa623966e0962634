"""Reads the core's parts into a snapshot."""

from smated.core.egress.egress import ClassTally
from smated.core.ingress.queue.classes import ClassQueue
from smated.core.paths.path import Path
from smated.core.plan.roster import Roster
from smated.core.snapshot import ClassSnapshot, PathSnapshot, Use
from smated.core.wire.control import State


def observe_path(path: Path, roster: Roster) -> PathSnapshot:
    tally, signals = path.tally, path.rate.signals
    return PathSnapshot(
        name=path.settings.name,
        state="up" if path.is_up else "down" if path.liveness.state is State.DOWN else "init",
        use=_use(path, roster),
        role=path.settings.role,
        metered=path.settings.metered,
        endpoint=str(path.route) if path.route else None,
        transport="tcp" if path.is_stream else "udp",
        round_trip=path.ledger.round_trip if path.ledger.latest else None,
        queue_delay=signals.queue,
        loss=signals.loss,
        rate=path.rate.capacity * 8,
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


def _use(path: Path, roster: Roster) -> Use:
    if not path.is_up:
        return "none"
    if path.liveness.silent:
        return "silent"
    return "active" if path in roster.active else "standby"


def observe_classes(
    queues: list[ClassQueue], received: dict[str, ClassTally], roster: Roster
) -> tuple[ClassSnapshot, ...]:
    """A class that only the peer has shows what it received, and no protection."""
    own = {queue.rule.name: queue for queue in queues}
    return tuple(
        _observe_class(name, own.get(name), received.get(name, ClassTally()), roster)
        for name in own | received
    )


def _observe_class(name: str, queue: ClassQueue | None, tally: ClassTally, roster: Roster) -> ClassSnapshot:
    protection = queue.protection if queue else None
    automatic = bool(protection and protection.configured == "auto")
    in_force = 0 if protection is None else protection.light if automatic else protection.heavy
    return ClassSnapshot(
        name=name,
        automatic=automatic,
        protect_wanted=protection.wanted if protection else 0,
        protect_in_force=max(min(in_force, len(roster.active) - 1), 0),
        shedding=bool(protection and protection.shedding),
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
