"""The queue: for each class, a lane of light bins, served first, and a lane of heavy ones."""

import math

from smated.core.drops import Drop, Drops
from smated.core.engine import Batch
from smated.core.ingress.queue.bins import Backlog, Bin
from smated.core.ingress.queue.codel import STALE_SECONDS
from smated.core.plan.model import CALL_RATE, Wanted
from smated.core.settings import DEFAULT_CLASS, Policy, TrafficClass
from smated.core.wire.header import BIN_BITS, CLASS_SLOTS

MAX_BYTES = 12 << 20
QUANTUM_SECONDS = 0.0005  # a heavy bin's turn
FRAME_COST_BYTES = 150  # what Python adds to each
_BIN_BYTES = 1000  # of an empty one, mostly its deque
_HEAVY_SECONDS = 0.15  # a bin is heavy once it is this far ahead of a light flow's allowance
_SQUEEZE_WAIT_SECONDS = 0.02
_SQUEEZE_SECONDS = 1.0
_ENDED_SECONDS = 1.0


class ClassQueue(Backlog):
    def __init__(self, slot: int, rule: TrafficClass) -> None:
        super().__init__(rule)
        self.slot = slot
        self.wanted = Wanted(1)
        self.bins: dict[int, Bin] = {}
        self.squeezed_until = -math.inf
        self._crowd = 0.0
        self.seconds_per_byte = 1 / CALL_RATE

    def bin(self, number: int) -> Bin:
        if number not in self.bins:
            self.bins[number] = Bin(self, self.slot << BIN_BITS | number)
        return self.bins[number]

    def note_wait(self, bin: Bin, now: float) -> None:
        """A light bin that waits in the heavy lane shows that light bins are themselves the overload."""
        waited = bin.frames.waited(now)
        if waited > _SQUEEZE_WAIT_SECONDS and bin.busy_until - now < _HEAVY_SECONDS:
            self.squeezed_until = now + _SQUEEZE_SECONDS

    def is_heavy(self, bin: Bin, now: float) -> bool:
        return bin.busy_until - now > _HEAVY_SECONDS

    def terms_of(self, bin: Bin, now: float) -> tuple[float, float]:
        """For how many more bytes, and until when, it is sure to stay as light or as heavy as it is."""
        if self.is_heavy(bin, now):
            return math.inf, bin.busy_until - _HEAVY_SECONDS
        return (_HEAVY_SECONDS - max(bin.busy_until - now, 0.0)) / self.seconds_per_byte, math.inf

    def has_unresponsive(self, now: float) -> bool:
        """Whether a flow that has ignored drops is still sending."""
        if self.unresponsive:
            self.forgive({bin for bin in self.unresponsive if now - bin.busy_until > _ENDED_SECONDS})
        return bool(self.unresponsive)

    def forgive(self, bins: set[Bin]) -> None:
        """Their next backlog is judged afresh, since it may be a mere burst."""
        for bin in bins:
            bin.response = None
        self.unresponsive = self.unresponsive - bins

    def set_allowance(self, total_rate: float, elapsed: float) -> None:
        """A flow is light below an eighth of the tunnel, and below half a fair share among heavy ones."""
        self._crowd = max(self._crowd * math.exp(-elapsed), len(self.heavy))
        self.seconds_per_byte = 1 / max(total_rate / max(8, 2 * self._crowd), CALL_RATE)


class Queue:
    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._by_slot: dict[int, ClassQueue] = {}
        self._next_slot = 0
        self.classes: list[ClassQueue] = []  # by priority, the default last
        self.waiting: list[ClassQueue] = []  # those and, until they are empty, removed ones

    def configure(self, policy: Policy) -> None:
        rules = [*policy.classes]
        if all(rule.name != DEFAULT_CLASS for rule in rules):
            rules.append(TrafficClass(DEFAULT_CLASS))
        known = {each.rule.name: each for each in self.classes}
        classes = [known.get(rule.name) or self._new_class(rule) for rule in rules]
        for each, rule in zip(classes, rules, strict=True):
            each.rule = rule
            each.wanted = Wanted(policy.protect if rule.protect is None else rule.protect, rule.paths)
        self.classes = classes
        self.waiting = [each for each in self.waiting if each.size and each not in classes] + classes

    def _new_class(self, rule: TrafficClass) -> ClassQueue:
        """A slot that is used again keeps its bins, because the peer remembers their numbering."""
        while self._by_slot.get(self._next_slot) in self.classes:
            self._next_slot = (self._next_slot + 1) % CLASS_SLOTS
        slot, self._next_slot = self._next_slot, (self._next_slot + 1) % CLASS_SLOTS
        queue = self._by_slot.setdefault(slot, ClassQueue(slot, rule))
        queue.queued = queue.count
        queue.drops = queue.marks = 0
        return queue

    def add(self, groups: dict[Bin | None, Batch], now: float) -> None:
        for bin, frames in groups.items():
            if bin is None:
                self._drops[Drop.MALFORMED_PACKET] += len(frames)
                continue
            queue, count, size = bin.queue, len(frames), bin.frames.add(frames, now)
            if not bin.listed:
                bin.listed = True
                ahead = max(bin.busy_until - now, 0.0) + size / count * queue.seconds_per_byte
                (queue.heavy if ahead > _HEAVY_SECONDS else queue.light).append(bin)
            bin.note_frames(count, size, now, now)
            bin.size += size
            queue.size += size
            queue.count += count
        excess = -MAX_BYTES
        for each in self.waiting:
            excess += each.size + each.count * FRAME_COST_BYTES
        if excess > 0:
            self._make_room(excess + MAX_BYTES // 64)

    def _make_room(self, excess: int) -> None:
        """The fattest bins pay."""
        bins = sorted(self._listed(), key=lambda bin: bin.size, reverse=True)
        keep = bins[0].size
        while excess > 0 and keep:
            keep //= 2
            for bin in bins:
                while excess > 0 and bin.size > keep:
                    excess -= bin.discard() + FRAME_COST_BYTES
                    self._drops[Drop.QUEUE_FULL] += 1

    @property
    def memory(self) -> int:
        queues = self._by_slot.values()
        return sum(each.size + each.count * FRAME_COST_BYTES + len(each.bins) * _BIN_BYTES for each in queues)

    def longest_wait(self, now: float) -> float:
        return max((bin.frames.waited(now) for bin in self._listed()), default=0.0)

    def tidy(self, now: float) -> None:
        """Drop what is stale, and let go of removed classes that have drained."""
        for bin in self._listed():
            while bin.frames.waited(now) > STALE_SECONDS:
                bin.discard()
                self._drops[Drop.STALE] += 1
        if len(self.waiting) > len(self.classes):
            self.waiting = [each for each in self.waiting if each.size or each in self.classes]

    def restart(self) -> None:
        """The peer has forgotten our numbering."""
        for queue in self._by_slot.values():
            for bin in queue.bins.values():
                bin.remove(-bin.frames.restart(), 0)

    def _listed(self) -> list[Bin]:
        return [bin for queue in self.waiting for lane in (queue.light, queue.heavy) for bin in lane]
