"""A loss-driven sender like TCP CUBIC (RFC 9438), with HyStart and segmentation offload.

The tunnel keeps order, so a hole in what is acknowledged is a loss. Lost bytes are not sent again:
they only fail to count.
"""

import math
import struct

from tests.core.sim.frames import HEADERS, TCP, frame

_SEGMENT = 1448
_HEAD = struct.Struct("!QQd4x")  # with the ports, as long as TCP's header with timestamps
_BETA, _C = 0.7, 0.4
_ECT, _CE = 2, 3


class _Flow:
    def __init__(self, source, ecn, protocol):
        self._protocol = protocol
        self._source, self._sink, self._clock = source, source.pair.other(source), source.pair.clock
        self._port, self._tos = next(source.pair.ports), _ECT * ecn
        self._sink.listeners[self._port] = self._take_data
        source.listeners[self._port] = self._take_ack
        self.sending = True
        self.delivered = self.losses = 0
        self._next = self._acked = self._expected = self._recover = self._signals = self._signals_seen = 0
        self._window, self._threshold = 10.0, math.inf
        self._epoch, self._round_end, self._samples = None, 0, []
        self._peak = self._reno = 0.0
        self._least_rtt, self._rtt = math.inf, 0.1
        self._heard_at = self._clock.now
        self._send()
        self._watch()

    def _send(self):
        burst = max(2, min(self._source.core.frame_limit // _SEGMENT, int(self._window / self._rtt / 800)))
        burst = burst if self._protocol == TCP else 1  # only TCP is offloaded
        while self.sending and self._next - self._acked + min(burst, self._window // 3) <= self._window:
            count = max(1, min(burst, int(self._window - (self._next - self._acked))))
            payload = _HEAD.pack(self._next, count, self._clock.now) + bytes(count * _SEGMENT)
            self._source.send(frame(payload, 1, self._port, protocol=self._protocol, tos=self._tos))
            self._next += count

    def _take_data(self, packet):
        first, count, sent_at = _HEAD.unpack_from(packet, HEADERS)
        assert first >= self._expected, "the tunnel reordered or repeated a segment"
        self._signals += first > self._expected or packet[11] & _CE == _CE
        self.losses += first > self._expected
        self._expected = first + count
        self.delivered += count * _SEGMENT
        self._sink.send(
            frame(_HEAD.pack(self._expected, self._signals, sent_at), 2, self._port, protocol=self._protocol)
        )

    def _take_ack(self, packet):
        acked, signals, sent_at = _HEAD.unpack_from(packet, HEADERS)
        now = self._heard_at = self._clock.now
        self._least_rtt = min(self._least_rtt, now - sent_at)
        self._rtt += (now - sent_at - self._rtt) / 8 if self._acked else now - sent_at - self._rtt
        count, self._acked = max(acked - self._acked, 0), max(acked, self._acked)
        if signals > self._signals_seen and acked > self._recover:
            self._back_off()
        elif self._window < self._threshold:
            self._window += count
            self._look_for_delay(acked, now - sent_at)
        elif acked > self._recover:
            self._grow(count, now)
        self._signals_seen = signals
        self._send()

    def _look_for_delay(self, acked, round_trip):
        """HyStart: slow start ends once the first acknowledgements of a round all come late."""
        if acked > self._round_end:
            self._round_end, self._samples = self._next, []
        self._samples.append(round_trip)
        late = self._least_rtt + min(max(self._least_rtt / 8, 0.004), 0.016)
        if self._window >= 16 and len(self._samples) > 8 and min(self._samples) > late:
            self._threshold = self._window

    def _back_off(self):
        self._peak = self._window * ((1 + _BETA) / 2 if self._window < self._peak else 1)
        self._window = self._threshold = max(self._window * _BETA, 2)
        self._epoch, self._recover = None, self._next

    def _grow(self, count, now):
        if self._epoch is None:
            self._peak = max(self._peak, self._window)
            self._epoch, self._reno = now + ((self._peak - self._window) / _C) ** (1 / 3), self._window
        self._reno += count * 0.53 / self._window
        target = max(_C * (now + self._least_rtt - self._epoch) ** 3 + self._peak, self._reno)
        least = 0 if self._recover else 0.05  # as Linux grows until the first loss
        self._window += count * min(max((target - self._window) / self._window, least), 0.5)

    def _watch(self):
        if self._clock.now - self._heard_at > 0.2 + 3 * self._rtt and self._acked < self._next:
            self._back_off()
            self._window, self._acked, self._heard_at = 2.0, self._next, self._clock.now
            self._send()
        if self.sending:
            self._clock.at(self._clock.now + 0.05, self._watch)


class Transfer:
    def __init__(self, source, flows=1, ecn=False, protocol=TCP):
        self._clock = source.pair.clock
        self._flows = [_Flow(source, ecn, protocol) for _ in range(flows)]

    @property
    def delivered(self):
        return sum(flow.delivered for flow in self._flows)

    @property
    def losses(self):
        return sum(flow.losses for flow in self._flows)

    def mbit(self, seconds, warmup=0):
        """Run the network, and measure the goodput after the warm-up."""
        self._clock.run(warmup)
        before = self.delivered
        self._clock.run(seconds)
        return (self.delivered - before) * 8 / seconds / 1e6

    def stop(self):
        for flow in self._flows:
            flow.sending = False
