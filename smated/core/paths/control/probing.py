"""Sends one path's MTU probes, and confirms the peer's. `mtu` chooses the sizes."""

from smated.core.limiter import Events
from smated.core.paths.path import Path
from smated.core.paths.traffic.sender import Sender
from smated.core.wire.header import MASK, SEAL_BYTES, Kind, ahead

_ECHOES = 3  # reports get lost too
_CARRYING_SECONDS = 1.0  # the MTU of a path that has been unused for longer is not worth checking


class Prober:
    def __init__(self, path: Path, sender: Sender, events: Events) -> None:
        self._path, self._sender, self._events = path, sender, events
        self._heard: tuple[int, int] | None = None  # the counter and size of the peer's newest probe
        self._echoes_left = 0

    def hear_probe(self, counter: int, size: int) -> bool:
        """False for a replay."""
        if self._heard and ahead(counter, self._heard[0]) <= 0:
            return False
        self._heard, self._echoes_left = (counter, size), _ECHOES
        return True

    def take_echo(self) -> tuple[int, int] | None:
        """What the next control shard is to say of the peer's probes."""
        if not self._echoes_left:
            return None
        self._echoes_left -= 1
        return self._heard

    def hear_echo(self, counter: int, size: int, now: float) -> None:
        path = self._path
        if counter == (path.probe_counter - 1) & MASK:
            path.mtu.arrived(size + path.overhead, now)

    def check(self, now: float) -> None:
        """Give our probe up if a later shard has arrived."""
        path, latest = self._path, self._path.ledger.latest
        if not self._may_probe(now):
            path.mtu.interrupt()
        elif latest and path.mtu.is_overtaken(latest.sent_at) and path.mtu.refused():
            path.rate.forgive()
            text = f"path {path.settings.name} drops large packets; finding its MTU"
            self._events.notice(f"mtu {path.id}", "info", text, now)

    def send_next(self, now: float) -> None:
        path = self._path
        is_carrying = now - path.carried_at < _CARRYING_SECONDS
        if self._may_probe(now) and (size := path.mtu.next_probe(is_carrying, now)):
            self._sender.send(path, Kind.PROBE, [bytes(size - path.overhead - SEAL_BYTES)], now)

    def _may_probe(self, now: float) -> bool:
        return self._path.listed and self._path.is_up and not self._path.is_dormant(now)
