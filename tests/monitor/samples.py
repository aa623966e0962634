"""A snapshot in which no two numbers are alike, so that a field shown in another's place is noticed."""

import json

from smated.core.sites.site import before_dialling
from smated.core.snapshot import ClassSnapshot, HubSnapshot, PathSnapshot, SiteSnapshot, Snapshot, Strangers
from smated.monitor.document import read_status
from smated.monitor.status import StatusReport

PATH = PathSnapshot(
    name="dsl",
    state="up",
    use="active",
    verdict="slowed",
    reason="slowed to 100.0 Mbit/s",
    role="working",
    metered=False,
    endpoint="192.0.2.1:7447",
    round_trip=0.024,
    queue_delay=0.003,
    loss=0.015,
    rate=100e6,
    mtu=1492,
    bytes_sent=5_100_000,
    bytes_received=999_999,
    shards_sent={"data": 11, "parity": 12, "control": 13},
    shards_received={"data": 14, "parity": 15, "control": 16},
    shards_lost=17,
    shards_resent=18,
    authentication_failures=19,
    failures=20,
    allowance=20_000_000_000,
    allowance_used=17_100_000_000,
    allowance_renews="2026-06-01",
    allowance_runs_out="2026-05-24",
)
CLASS = ClassSnapshot(
    name="default",
    automatic=False,
    protect_wanted=2,
    protect_in_force=1,
    shedding=True,
    cost=1.45,
    packets_sent=21,
    queue_bytes=22,
    queue_drops=23,
    ecn_marks=24,
    packets_received=25,
    shards_repaired=26,
    packets_lost=27,
    resequencing_counts=(5, 0, 2, 0, 0, 0, 0, 0, 0, 0, 1),
    resequencing_seconds=1.5,
)
SNAPSHOT = Snapshot(
    end="site",
    up=True,
    key_age=28.0,
    balance="auto",
    policy_adopted=False,
    protect=1,
    total_rate=140e6,
    protected_rate=40e6,
    handshakes={"completed": 29, "rejected": 0},
    drops={"replay": 30, "stale": 0},
    paths=(PATH,),
    classes=(CLASS,),
)
HUB = HubSnapshot(
    (
        SiteSnapshot("shop", "smate0", True, SNAPSHOT),
        SiteSnapshot("depot", "smate1", True, before_dialling(None)),
    ),
    Strangers({"rejected": 31, "unchecked": 32}, {"unknown_session": 33}),
)


def written(kind, *snapshots):
    report = kind("smate0")
    for snapshot in snapshots:
        report.add(snapshot)
    return report.finish()


def document_of(*snapshots):
    return json.loads(written(StatusReport, *snapshots))


def status_of(snapshot):
    """As a command would read it."""
    return read_status(document_of(snapshot))
