"""From a frame to its class and bin."""

import hashlib
from collections.abc import Sequence

from smated.core.engine import Batch, FlowTable
from smated.core.ingress.queue.bins import Bin
from smated.core.ingress.queue.classes import ClassQueue
from smated.core.ingress.queue.rules import Rules
from smated.core.settings import DEFAULT_CLASS
from smated.core.wire import packet
from smated.core.wire.header import BINS, MAX_FRAME_BYTES

_MAX_FRAGMENTED = 1024


class Classifier:
    def __init__(self, classes: Sequence[ClassQueue], secret: bytes) -> None:
        self._classes, self._rules = tuple(classes), Rules([queue.rule for queue in classes])
        self._default = next(queue for queue in classes if queue.rule.name == DEFAULT_CLASS)
        self._secret = secret  # so that nobody can aim at another flow's bin
        self.flows = FlowTable()
        self._fragmented: dict[bytes, Bin] = {}

    def group(self, frames: Batch) -> dict[Bin | None, Batch]:
        """Under None is what is no IP packet."""
        return self.flows.group(frames, self._work_out)

    def _work_out(self, frame: bytes) -> tuple[Bin | None, bool]:
        flow = packet.parse(frame) if len(frame) <= MAX_FRAME_BYTES else None
        if flow is None:
            return None, False
        return self._follow_first_fragment(flow) if flow.fragment_id else self._bin(flow), flow.plain

    def _follow_first_fragment(self, flow: packet.Flow) -> Bin:
        """Only the first has ports, yet all must keep their place in the flow."""
        identity = flow.source + flow.destination + flow.fragment_id
        if flow.later_fragment:
            return self._fragmented.get(identity) or self._bin(flow)
        if len(self._fragmented) >= _MAX_FRAGMENTED:
            self._fragmented = dict(list(self._fragmented.items())[_MAX_FRAGMENTED // 2 :])
        self._fragmented[identity] = self._bin(flow)
        return self._fragmented[identity]

    def _bin(self, flow: packet.Flow) -> Bin:
        position = self._rules.first_match(flow)
        queue = self._default if position is None else self._classes[position]
        five_tuple = flow.source + flow.destination + repr((flow.protocol, flow.ports)).encode()
        digest = hashlib.blake2s(five_tuple, key=self._secret, digest_size=4).digest()
        is_tcp = flow.protocol == packet.TCP  # has half of the bins, so no call shares a download's backlog
        bin = queue.bin(2 * (int.from_bytes(digest) % (BINS // 2)) + is_tcp)
        bin.is_tcp = is_tcp
        return bin
