"""Sends one path's probes, and confirms the peer's. `mtu` and `offload` choose them, and take turns."""

import math

from smated.core.limiter import Events
from smated.core.paths.path import Path
from smated.core.paths.traffic.sender import Sender
from smated.core.wire.header import MASK, SEAL_BYTES, ahead

_ECHOES = 3  # reports get lost too
_CARRYING_SECONDS = 1.0  # a path that has been unused for longer is not worth checking
_OVERTAKEN_SECONDS = 0.02


class Prober:
    def __init__(self, path: Path, sender: Sender, events: Events) -> None:
        self._path, self._sender, self._events = path, sender, events
        self._heard: tuple[int, int] | None = None  # the counter and size of the peer's newest probe
        self._echoes_left = 0
        self._sent_at = -math.inf

    def hear_probe(self, counter: int, size: int) -> bool:
        """False for a replay."""
        if self._heard and ahead(counter, self._heard[0]) <= 0:
            return False
        self._heard, self._echoes_left = (counter, size), _ECHOES
        return True

    @property
    def has_echo(self) -> bool:
        return self._echoes_left > 0

    def take_echo(self) -> tuple[int, int] | None:
        """What the next control shard is to say of the peer's probes."""
        if not self._echoes_left:
            return None
        self._echoes_left -= 1
        return self._heard

    def hear_echo(self, counter: int, size: int, now: float) -> None:
        path = self._path
        if counter != (path.probe_counter - 1) & MASK:
            return
        if path.offload.is_probing:
            self._settle_burst(True, now)
        else:
            path.mtu.arrived(size + path.overhead, now)

    def check(self, now: float) -> None:
        """Give our probe up, but only once a later shard has arrived: an outage says nothing of it."""
        path = self._path
        if not self._may_probe(now):
            path.mtu.interrupt()
            path.offload.interrupt()
        elif path.is_probing and path.confirmed_at > self._sent_at + _OVERTAKEN_SECONDS:
            if path.offload.is_probing:
                self._settle_burst(False, now)
            elif path.mtu.refused():
                path.rate.forgive()
                text = f"path {path.settings.name} drops large packets; finding its MTU"
                self._events.notice(f"mtu {path.id}", "info", text, now)

    def send_next(self, now: float) -> None:
        path = self._path
        if path.is_probing or not self._may_probe(now):
            return
        is_carrying = now - path.carried_at < _CARRYING_SECONDS
        if burst := path.offload.next_probes(is_carrying, now):
            size = min(burst.size, path.max_datagram)
            self._send([bytes(size - SEAL_BYTES)] * burst.shards, burst.is_batch, now)
        elif mtu := path.mtu.next_probe(is_carrying, now):
            self._send([bytes(mtu - path.overhead - SEAL_BYTES)], False, now)

    def _send(self, bodies: list[bytes], as_batch: bool, now: float) -> None:
        self._sent_at = now
        self._sender.send_probes(self._path, bodies, as_batch, now)

    def _settle_burst(self, arrived: bool, now: float) -> None:
        path, name = self._path, self._path.settings.name
        if not path.offload.settle(arrived, now):
            return
        if path.offload.batches:
            self._events.notice(f"offload {path.id}", "info", f"path {name} passes batches again", now)
        else:
            path.rate.forgive()
            text = (
                f"path {name} loses batches of datagrams while single ones arrive, so they now leave singly: "
                "suspect this host's UDP segmentation offload"
            )
            self._events.notice(f"offload {path.id}", "warning", text, now)

    def _may_probe(self, now: float) -> bool:
        return self._path.listed and self._path.is_up and not self._path.is_dormant(now)
