"""Numbered datagrams at a steady rate."""

import struct

from tests.core.sim.frames import HEADERS, frame

MARKER = b"in the clear! "
_FILL = MARKER * 5000
_HEAD = struct.Struct("!Qd")


class Stream:
    """Sends from now until `stop`. `sizes` are of IP packets."""

    def __init__(
        self, source, *, pps=300, flows=4, sizes=(90, 200, 600, 1250, 1500), dscp=0, keep_delays=True
    ):
        self._source, self._clock = source, source.pair.clock
        self._pps, self._sizes, self._tos = pps, sizes, dscp << 2
        self.port = next(source.pair.ports)
        self._newest = [-1] * flows
        self._sending, self._keep_delays = True, keep_delays
        self.sent = self.received = self.ip_bytes = 0
        self.disordered = self.garbled = 0  # a duplicate is out of order too
        self.delays = []
        source.pair.other(source).listeners[self.port] = self._receive
        self._send()

    def _frame(self, number, sent_at):
        payload = _HEAD.pack(number, sent_at) + _FILL[: self._sizes[number % len(self._sizes)] - 40]
        return frame(payload, 1000 + number % len(self._newest), self.port, tos=self._tos)

    def _send(self):
        if self._sending:
            packet = self._frame(self.sent, self._clock.now)
            self.sent += 1
            self.ip_bytes += len(packet) - 10
            self._source.send(packet)
            self._clock.at(self._clock.now + self._gap(), self._send)

    def _gap(self):
        return 1 / self._pps

    def _receive(self, packet):
        number, sent_at = _HEAD.unpack_from(packet, HEADERS)
        flow = number % len(self._newest)
        self.garbled += packet != self._frame(number, sent_at)
        self.disordered += number <= self._newest[flow]
        self._newest[flow] = max(self._newest[flow], number)
        self.received += 1
        if self._keep_delays:
            self.delays.append(self._clock.now - sent_at)

    def stop(self, drain=0.6):
        self._sending = False
        self._clock.run(drain)
        return self

    @property
    def lost(self):
        return self.sent - self.received

    @property
    def missed(self):
        """The packets of a single flow that a later one has passed, so while it is still sending."""
        (newest,) = self._newest
        return newest + 1 - self.received

    @property
    def faults(self):
        """Empty if every packet arrived once, unchanged and in order."""
        assert self.sent
        counts = {"lost": self.lost, "disordered": self.disordered, "garbled": self.garbled}
        return {name: count for name, count in counts.items() if count}

    def delay_ms(self, quantile):
        return 1000 * sorted(self.delays)[int(quantile * (len(self.delays) - 1))]


class Video(Stream):
    """One flow of 30 frames a second, each sent in a burst. Every 60th is `key` times as large."""

    def __init__(self, source, *, mbit, key=6, **options):
        self._packets = max(round(mbit * 1e6 / 8 / 1344 * 2 / (59 + key)), 1)  # in a plain frame
        self._key_packets = key * self._packets
        super().__init__(source, flows=1, sizes=(1344,), **options)

    def _gap(self):
        past_key = self.sent % (self._key_packets + 59 * self._packets) - self._key_packets
        return 1 / 30 if past_key >= 0 and past_key % self._packets == 0 else 1e-5


def call(source, **options):
    return Stream(source, pps=50, flows=1, sizes=(200,), **options)
