"""Fills paths with padding for a speed test: at the site when told to, and at the hub when the site asks.

Padding takes only the room that traffic leaves at the path's own pace. So the queue stays as short as under
any load, and the path's estimate learns from it.
"""

from smated.core.paths.control.padding import pad
from smated.core.paths.health.mtu import MIN_MTU
from smated.core.paths.path import Path
from smated.core.paths.traffic.ledger import Delivery
from smated.core.paths.traffic.sender import Sender
from smated.core.speedtest import Direction, Gauge
from smated.core.timer import NEVER
from smated.core.wire.control import Control
from smated.core.wire.header import Kind

_ORDER_SECONDS = 1.0  # a load ends by itself this long after it was last asked for
# A pace that has met no limit may be far above the link's, and a call would suffer the flood. So a load
# starts low, and keeps a little ahead of what the peer has reported.
_FIRST_RATE = 200e3 / 8
_FIRST_SHARE = 1 / 4  # of what the path has been seen to carry, if that is more
_AHEAD = 1.3
_SAMPLE_SECONDS, _SAMPLE_BYTES = 0.015, 3000  # over less, one shard more or less decides the rate
_BURST_SECONDS = 0.02  # that a late turn may make up for
_DEBT_SECONDS = 0.1  # that traffic may run ahead
_SHARD_SECONDS = 0.004  # that one shard of padding should hold up a call on a slow link
_TURN_SECONDS = 0.001


class _Load:
    def __init__(self, path: Path, now: float) -> None:
        self._path = path
        self.ordered_at = now
        self._most_rate = max(_FIRST_RATE, _FIRST_SHARE * path.rate.proven)  # of traffic and padding together
        self._paid_until, self._bytes_sent = now, path.tally.bytes_sent
        self._sample: Delivery | None = None

    def fill(self, sender: Sender, late: float, now: float) -> float:
        """Returns when to do so again."""
        path = self._path
        self._follow(path.ledger.latest)
        paid_until = self._paid_until + (path.tally.bytes_sent - self._bytes_sent) / self._most_rate
        self._paid_until = min(max(paid_until, now - _BURST_SECONDS), now + _DEBT_SECONDS)
        self._bytes_sent = path.tally.bytes_sent
        size = min(max(round(self._most_rate * _SHARD_SECONDS), MIN_MTU), path.mtu.mtu)
        allowed = (now - self._paid_until) * self._most_rate
        if allowed > 0 and pad(sender, path, size, late, now, allowed) < allowed and path.room > 0:
            return now  # one send did not take it all
        return max(self._paid_until, now + max(size / 2 / path.pace, _TURN_SECONDS))

    def _follow(self, latest: Delivery | None) -> None:
        first = self._sample = self._sample or latest
        if (
            first
            and latest
            and latest.sent_at - first.sent_at >= _SAMPLE_SECONDS + _SAMPLE_BYTES / self._most_rate
        ):
            seconds = max(latest.sent_at - first.sent_at, latest.arrived_at - first.arrived_at)
            delivered = (latest.arrived_bytes - first.arrived_bytes) / seconds
            self._most_rate, self._sample = max(self._most_rate, _AHEAD * delivered), latest


class Loads:
    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._loads: dict[Path, _Load] = {}
        self._requests: dict[Path, bool] = {}  # to be sent: whether the hub should load the path
        self.is_busy = False

    def order(self, path: Path, direction: Direction, now: float) -> Gauge | None:
        """At the site. The request to the hub is a poll, so an idle path's round trip is measured too."""
        latest = path.ledger.latest
        if not (path.is_up and latest):
            return None
        self.set(path, direction == "upload", now)
        self._requests[path] = direction == "download"
        if direction == "download":
            heard_at = path.arrivals.heard_at
            return Gauge(heard_at, path.tally.bytes_received, path.ledger.round_trip, path.settings.download)
        return Gauge(latest.arrived_at, latest.arrived_bytes, path.ledger.round_trip, path.settings.upload)

    def set(self, path: Path, is_loaded: bool, now: float) -> None:
        self.is_busy = True
        if not is_loaded:
            self._loads.pop(path, None)
        elif load := self._loads.get(path):
            load.ordered_at = now
        else:
            self._loads[path] = _Load(path, now)

    def serve(self, has_keys: bool, late: float, now: float) -> float:
        """Call after traffic has had its turn. Returns when to do so again."""
        requests, self._requests = self._requests, {}
        for path, is_loaded in requests.items():
            if has_keys and path.route:
                self._sender.send(path, Kind.POLL, [Control(load=is_loaded).encode()], now)
        self._loads = {
            path: load
            for path, load in self._loads.items()
            if now < load.ordered_at + _ORDER_SECONDS and has_keys and path.route and path.is_up
        }
        self.is_busy = bool(self._loads)
        return min((load.fill(self._sender, late, now) for load in self._loads.values()), default=NEVER)
