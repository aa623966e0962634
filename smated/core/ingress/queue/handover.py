"""Keeps a flow in order when a reload moves it to another class, and so to another bin."""

from smated.core.engine import Batch, size_of
from smated.core.ingress.queue.classes import MAX_BYTES
from smated.core.ingress.queue.classify import Classifier
from smated.core.plan.model import PathView
from smated.core.wire.header import ROUND_SECONDS

_MARGIN_SECONDS = 0.01
_MAX_SECONDS = 0.5


class Handover:
    """Holds back the frames of moved flows until what their old bins sent must have arrived."""

    def __init__(self, old: Classifier, backlog_seconds: float, views: list[PathView], now: float) -> None:
        latest = max((view.delay + view.jitter for view in views), default=0.0)
        spread = latest - min((view.delay for view in views), default=0.0)
        self.until = now + min(backlog_seconds + spread + ROUND_SECONDS + _MARGIN_SECONDS, _MAX_SECONDS)
        self.held = Batch()
        self._old = old
        self._size = 0

    def sift(self, frames: Batch, new: Classifier, now: float) -> Batch:
        """The frames that need not wait."""
        free = Batch()
        for before, together in self._old.group(frames).items():
            for after, group in new.group(together).items():
                if before is after:
                    free += group
                else:
                    self.held += group
                    self._size += size_of(group)
        if self._size > MAX_BYTES // 2:
            self.until = now
        return free
