"""A snapshot as Prometheus metrics. Every label is a fixed word, or the name of a site, path or class."""

import platform
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from operator import attrgetter as field
from typing import Any, NamedTuple, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from smated import __version__
from smated.core.paths.verdict import Verdict
from smated.core.snapshot import RESEQUENCING_BUCKETS, ClassSnapshot, HubSnapshot, Snapshot, Strangers, Use

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "smated_"
BITS_PER_BYTE = 8  # Prometheus counts in bytes


@dataclass(frozen=True)
class Family:
    """A counter if its name ends in _total, and otherwise a gauge."""

    name: str
    help: str
    read: Callable[[Any], float | Mapping[str, float] | None]  # None leaves the sample out
    label: str = ""  # of the mapping's keys


def _in_bytes(name: str) -> Callable[[Any], float]:
    return lambda subject: getattr(subject, name) / BITS_PER_BYTE


def _one_of(name: str, words: Iterable[str]) -> Callable[[Any], dict[str, float]]:
    return lambda subject: {str(word): getattr(subject, name) == word for word in words}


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
    Family("path_verdict", "1 for the verdict on sending by it.", _one_of("verdict", Verdict), "verdict"),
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
)
OF_CLASS = (
    Family("class_protection_wanted", "Path failures that sending should survive.", field("protect_wanted")),
    Family("class_protection_in_force", "Path failures that it survives now.", field("protect_in_force")),
    Family("class_protection_automatic", '1 under protect = "auto".', field("automatic")),
    Family("class_parity_shedding", "1 while parity gives way to data.", field("shedding")),
    Family("class_cost_ratio", "Bytes on the paths for each byte sent, of late.", field("cost")),
    Family("class_queue_bytes", "Bytes waiting to be sent.", field("queue_bytes")),
    Family("queue_drops_total", "Packets dropped from the queue.", field("queue_drops")),
    Family("ecn_marks_total", "Packets marked as having met congestion.", field("ecn_marks")),
    Family("packets_sent_total", "Packets sent into the tunnel.", field("packets_sent")),
    Family("packets_received_total", "Packets delivered from the tunnel.", field("packets_received")),
    Family("shards_repaired_total", "Missing shards rebuilt from parity.", field("shards_repaired")),
    Family("packets_lost_total", "Packets from the peer lost beyond repair.", field("packets_lost")),
)


Labels = dict[str, str]


def encode(snapshot: Snapshot | HubSnapshot, device: str) -> bytes:
    if isinstance(snapshot, HubSnapshot):
        tunnels = [_Tunnel({"site": site.name}, site.device, site.tunnel) for site in snapshot.sites]
        return generate_latest(_Scrape(tunnels, snapshot.strangers))
    return generate_latest(_Scrape([_Tunnel({}, device, snapshot)]))


class _Tunnel(NamedTuple):
    labels: Labels
    device: str
    snapshot: Snapshot

    @property
    def is_blank(self) -> bool:
        """A site that has never dialled. Its zeros would make up most of a large hub's scrape."""
        return bool(self.labels) and not any(self.snapshot.handshakes.values())


@dataclass
class _Scrape(Collector):
    tunnels: list[_Tunnel]
    strangers: Strangers | None = None

    def collect(self) -> Iterator[Metric]:
        build = {"version": __version__, "python": platform.python_version()}
        yield _metric(BUILD_INFO, ((each.labels | build, each) for each in self.tunnels))
        ends = (
            (each.labels | {"device": each.device, "end": each.snapshot.end}, each) for each in self.tunnels
        )
        yield _metric(TUNNEL_INFO, ends)
        yield from map(self._of_tunnels, OF_TUNNEL)
        paths, classes = self._parts("path", field("paths")), self._parts("class", field("classes"))
        yield from (_metric(family, paths) for family in OF_PATH)
        yield from (_metric(family, classes) for family in OF_CLASS)
        yield _resequencing(classes)

    def _of_tunnels(self, family: Family) -> Metric:
        metric = _metric(family, ((each.labels, each.snapshot) for each in self.tunnels if not each.is_blank))
        blank = _metric(family, ((each.labels, each.snapshot) for each in self.tunnels if each.is_blank))
        metric.samples += [each for each in blank.samples if each.value or family.name == "tunnel_up"]
        if self.strangers and family.name in OF_STRANGERS:
            metric.samples += _metric(family, [({"site": ""}, self.strangers)]).samples
        return metric

    def _parts(self, label: str, read: Callable[[Snapshot], Iterable[Any]]) -> list[tuple[Labels, Any]]:
        shown = (each for each in self.tunnels if not each.is_blank)
        return [(each.labels | {label: part.name}, part) for each in shown for part in read(each.snapshot)]


def _metric(family: Family, subjects: Iterable[tuple[Labels, Any]]) -> Metric:
    name = PREFIX + family.name
    metric = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, family.help)
    for labels, subject in subjects:
        reading = family.read(subject)
        if isinstance(reading, Mapping):
            for word, value in reading.items():
                metric.add_sample(name, labels | {family.label: word}, value)
        elif reading is not None:
            metric.add_sample(name, labels, reading)
    return metric


def _resequencing(classes: list[tuple[Labels, ClassSnapshot]]) -> Metric:
    text = "Time that received packets waited for earlier ones."
    names = list(classes[0][0]) if classes else []
    metric = HistogramMetricFamily(PREFIX + "resequencing_delay_seconds", text, labels=names)
    bounds = [*map(str, RESEQUENCING_BUCKETS), "+Inf"]
    for labels, traffic in classes:
        buckets = list(zip(bounds, accumulate(traffic.resequencing_counts), strict=True))
        metric.add_metric(list(labels.values()), buckets, traffic.resequencing_seconds)
    return metric
