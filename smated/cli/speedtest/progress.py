"""A progress bar on standard error, if that is a terminal."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from shutil import get_terminal_size
from time import monotonic

from smated.cli.terminal import clip
from smated.config.faults import plain

WIDTH = 24
REDRAW_SECONDS = 0.2
CLEAR = "\r\x1b[K"


class Progress:
    def __init__(self, steps: int) -> None:
        self._steps, self._done = steps, 0

    @contextmanager
    def step(self, label: str, seconds: float) -> Iterator[None]:
        """The bar moves on while the caller waits, for as long as the step is expected to take."""
        ended = threading.Event()
        painter = threading.Thread(target=self._paint, args=(plain(label), seconds, ended))
        painter.start()
        try:
            yield
        finally:
            ended.set()
            painter.join()
            self._done += 1

    def _paint(self, label: str, seconds: float, ended: threading.Event) -> None:
        if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
            return
        began = monotonic()
        while not ended.is_set():
            share = (self._done + min((monotonic() - began) / seconds, 1)) / self._steps
            line = f"[{'#' * round(share * WIDTH):-<{WIDTH}}] {share:4.0%}  {label}"
            print(CLEAR + clip(line, get_terminal_size().columns - 1), end="", file=sys.stderr, flush=True)
            ended.wait(REDRAW_SECONDS)
        print(CLEAR, end="", file=sys.stderr, flush=True)
