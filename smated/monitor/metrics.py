"""A snapshot as Prometheus metrics. Every label is a fixed word, or the name of a site, path or class."""

import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter as field
from typing import Any, get_args

from smated import __version__
from smated.core.paths.verdict import Verdict
from smated.core.snapshot import RESEQUENCING_BUCKETS, ClassSnapshot, HubSnapshot, Snapshot, Strangers, Use
from smated.history.clock import noon
from smated.monitor.exposition import Labels, Reading, heading, quoted, samples

PREFIX = "smated_"
BITS_PER_BYTE = 8  # Prometheus counts in bytes
_BUILD = quoted({"version": __version__, "python": platform.python_version()})
_BOUNDS = (*map(str, RESEQUENCING_BUCKETS), "+Inf")


@dataclass(frozen=True)
class Family:
    """A counter if its name ends in _total, and otherwise a gauge."""

    name: str
    help: str
    read: Callable[[Any], Reading]
    label: str = ""  # of the mapping's keys


def _in_bytes(name: str) -> Callable[[Any], float]:
    return lambda subject: getattr(subject, name) / BITS_PER_BYTE


def _as_time(name: str) -> Callable[[Any], float | None]:
    return lambda subject: noon(day) if (day := getattr(subject, name)) else None


def _one_of(name: str, words: Iterable[str]) -> Callable[[Any], dict[str, float]]:
    zeros = dict.fromkeys(map(str, words), 0.0)
    return lambda subject: zeros | {getattr(subject, name): 1.0}


def _buckets(traffic: ClassSnapshot) -> dict[str, float]:
    return dict(zip(_BOUNDS, accumulate(traffic.resequencing_counts), strict=True))


BUILD_INFO = Family("build_info", "The running release.", lambda _: 1)
TUNNEL_INFO = Family("tunnel_info", "The tunnel's device, and which end.", lambda _: 1)
OF_STRANGERS = ("handshakes_total", "drops_total")
OF_TUNNEL = (
    Family("tunnel_up", "1 while there are keys and a path is up.", field("up")),
    Family("key_age_seconds", "Time since the last handshake.", field("key_age")),
    Family("capacity_bytes_per_second", "Sum of the rates of the paths in use.", _in_bytes("total_rate")),
    Family(
        "protected_capacity_bytes_per_second", "That sum less the t largest.", _in_bytes("protected_rate")
    ),
    Family("handshakes_total", "Handshakes, by result.", field("handshakes"), "result"),
    Family("drops_total", "Datagrams and packets dropped, by reason.", field("drops"), "reason"),
)
OF_PATH = (
    Family("path_up", "1 while the path works in both directions.", lambda path: path.state == "up"),
    Family("path_state", "1 for the path's state.", _one_of("state", ("down", "init", "up")), "state"),
    Family("path_use", "1 for the use that is made of the path.", _one_of("use", get_args(Use)), "use"),
    Family(
        "path_verdict", "1 for its health in the sending direction.", _one_of("verdict", Verdict), "verdict"
    ),
    Family("path_failures_total", "Times that the path went from up to down.", field("failures")),
    Family("path_round_trip_seconds", "Smoothed round-trip time.", field("round_trip")),
    Family("path_queue_delay_seconds", "Sending delay above its floor.", field("queue_delay")),
    Family("path_loss_ratio", "Recent share of sent shards lost, before repair.", field("loss")),
    Family("path_rate_bytes_per_second", "Estimated sending capacity.", _in_bytes("rate")),
    Family("path_mtu_bytes", "Largest outer IP packet known to pass.", field("mtu")),
    Family("path_sent_bytes_total", "Bytes sent, with outer headers.", field("bytes_sent")),
    Family("path_received_bytes_total", "Bytes received, with outer headers.", field("bytes_received")),
    Family("shards_sent_total", "Shards sent, by kind.", field("shards_sent"), "kind"),
    Family("shards_received_total", "Shards received, by kind.", field("shards_received"), "kind"),
    Family("shards_lost_total", "Sent shards that the path lost.", field("shards_lost")),
    Family("shards_resent_total", "Unprotected shards sent again for this path.", field("shards_resent")),
    Family(
        "authentication_failures_total",
        "Shards that arrived corrupted or forged.",
        field("authentication_failures"),
    ),
    Family("path_allowance_bytes", "Data that the path may use in a month.", field("allowance")),
    Family("path_allowance_used_bytes", "Data that it has used this month.", field("allowance_used")),
    Family(
        "path_allowance_renews_timestamp_seconds", "The day on which it renews.", _as_time("allowance_renews")
    ),
    Family(
        "path_allowance_runs_out_timestamp_seconds",
        "The day on which it runs out at this pace, if before it renews.",
        _as_time("allowance_runs_out"),
    ),
)
OF_CLASS = (
    Family("class_protection_wanted", "Path failures that sending should survive.", field("protect_wanted")),
    Family("class_protection_in_force", "Path failures that it survives now.", field("protect_in_force")),
    Family("class_protection_automatic", '1 under protect = "auto".', field("automatic")),
    Family("class_parity_shedding", "1 while there is no room for parity.", field("shedding")),
    Family("class_cost_ratio", "Bytes on the paths for each byte sent, of late.", field("cost")),
    Family("class_queue_bytes", "Bytes waiting to be sent.", field("queue_bytes")),
    Family("queue_drops_total", "Packets dropped from the queue.", field("queue_drops")),
    Family("ecn_marks_total", "Packets marked as having met congestion.", field("ecn_marks")),
    Family("packets_sent_total", "Packets sent into the tunnel.", field("packets_sent")),
    Family("packets_received_total", "Packets delivered from the tunnel.", field("packets_received")),
    Family("shards_repaired_total", "Missing shards rebuilt from parity.", field("shards_repaired")),
    Family("packets_lost_total", "Packets from the peer lost beyond repair.", field("packets_lost")),
)
RESEQUENCING = Family(
    "resequencing_delay_seconds", "Time that received packets waited for earlier ones.", _buckets, "le"
)
FAMILIES = (BUILD_INFO, TUNNEL_INFO, *OF_TUNNEL, *OF_PATH, *OF_CLASS, RESEQUENCING)


class Scrape:
    """One answer. The format wants each family's samples together, so they are kept apart until the end."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._strangers: Strangers | None = None
        self._texts = {each.name: bytearray(_heading(each)) for each in FAMILIES}

    def add(self, snapshot: Snapshot | HubSnapshot) -> None:
        if isinstance(snapshot, Snapshot):
            self._add_tunnel({}, self._device, snapshot)
            return
        self._strangers = snapshot.strangers
        for site in snapshot.sites:
            self._add_tunnel(quoted({"site": site.name}), site.device, site.tunnel)

    def finish(self) -> bytes:
        if self._strangers:
            self._write(
                [each for each in OF_TUNNEL if each.name in OF_STRANGERS], {"site": ""}, self._strangers
            )
        return b"".join(self._texts.values())

    def _add_tunnel(self, labels: Labels, device: str, tunnel: Snapshot) -> None:
        self._write([BUILD_INFO], labels | _BUILD, tunnel)
        self._write([TUNNEL_INFO], labels | quoted({"device": device, "end": tunnel.end}), tunnel)
        if labels and not any(tunnel.handshakes.values()):
            self._add_undialled(labels, tunnel)
            return
        self._write(OF_TUNNEL, labels, tunnel)
        for path in tunnel.paths:
            self._write(OF_PATH, labels | quoted({"path": path.name}), path)
        for traffic in tunnel.classes:
            self._add_class(labels | quoted({"class": traffic.name}), traffic)

    def _add_undialled(self, labels: Labels, tunnel: Snapshot) -> None:
        """Without its zeros, which would make up most of a large hub's scrape."""
        for family in OF_TUNNEL:
            reading = family.read(tunnel)
            if isinstance(reading, Mapping):
                for word in filter(reading.get, reading):
                    self._put(family, labels | {family.label: word}, reading[word])
            elif reading or family.name == "tunnel_up":
                self._put(family, labels, reading)

    def _add_class(self, labels: Labels, traffic: ClassSnapshot) -> None:
        self._write(OF_CLASS, labels, traffic)
        self._put(RESEQUENCING, labels, RESEQUENCING.read(traffic), "_bucket")
        self._put(RESEQUENCING, labels, sum(traffic.resequencing_counts), "_count")
        self._put(RESEQUENCING, labels, traffic.resequencing_seconds, "_sum")

    def _write(self, families: Iterable[Family], labels: Labels, subject: object) -> None:
        for family in families:
            self._put(family, labels, family.read(subject))

    def _put(self, family: Family, labels: Labels, reading: Reading, suffix: str = "") -> None:
        self._texts[family.name] += samples(
            PREFIX + family.name + suffix, labels, reading, family.label
        ).encode()


def _heading(family: Family) -> bytes:
    kind = "histogram" if family is RESEQUENCING else "counter" if family.name.endswith("_total") else "gauge"
    return heading(PREFIX + family.name, family.help, kind)
