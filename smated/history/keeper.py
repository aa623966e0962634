"""The thread that writes to `state_dir`. Whatever the disk does, it costs a warning and nothing more."""

import fcntl
import logging
import os
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smated.errors import UserError
from smated.history import store
from smated.history.allowance import saved
from smated.history.allowance.saved import Saved
from smated.history.events import Event
from smated.history.spans import Span

log = logging.getLogger(__name__)

DIRECTORY_MODE = 0o750
BASE_BYTES, BYTES_PER_SITE = 16 << 20, 64 << 10  # of the history's file
BASE_BACKLOG, BACKLOG_PER_SITE = 1000, 16  # events, and as many spans, that wait for a disk that fails
MAX_SET_ASIDE = 9  # corrupt files of one name


class Keeper:
    def __init__(self, directory: Path, on_open: Callable[[Saved | None, float], object]) -> None:
        """`on_open` gets the saved allowances and the history's last time, on the keeper's thread."""
        self._directory, self._on_open = directory, on_open
        self._history, self._allowances = directory / store.FILE_NAME, directory / saved.FILE_NAME
        self.sites = 0
        self._lock: int | None = None
        self._is_owner = self._is_open = self._is_checked = self._is_closing = False
        self._warned: dict[str, str] = {}
        self._news = threading.Condition()  # guards the rest
        self._events: deque[Event] = deque()
        self._spans: dict[tuple[object, ...], Span] = {}
        self._counts: Saved | None = None
        self._asked, self._done = 1, 0  # rounds of writing
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def hold(self, events: Iterable[Event], spans: Iterable[Span]) -> None:
        """Until the next `write` that succeeds. Beyond the backlog, the oldest go."""
        most = BASE_BACKLOG + BACKLOG_PER_SITE * self.sites
        with self._news:
            self._events += events
            self._spans |= {(each.start, each.site, each.path, each.state): each for each in spans}
            while len(self._events) > most:
                self._events.popleft()
            while len(self._spans) > most:
                del self._spans[next(iter(self._spans))]

    def hold_counts(self, counts: Saved) -> None:
        with self._news:
            self._counts = counts

    def write(self) -> None:
        with self._news:
            self._asked += 1
            self._news.notify_all()

    def wait(self, seconds: float) -> None:
        """Block until it has tried to write all that it was given, but for no longer than that."""
        with self._news:
            asked = self._asked
            self._news.wait_for(lambda: self._done >= asked, seconds)

    def close(self, seconds: float) -> None:
        with self._news:
            self._is_closing = True
            self._news.notify_all()
        self._thread.join(seconds)

    def _run(self) -> None:
        while self._await_work():
            asked = self._asked
            with self._trying("the history or the allowances' counts"):
                self._claim_directory()
                if not self._is_open:
                    self._open()
                with self._trying("the allowances' counts"):
                    self._write_counts()
                with self._trying("the history"):
                    self._write_history()
            with self._news:
                self._done = asked
                self._news.notify_all()
        if self._lock is not None:
            os.close(self._lock)

    def _await_work(self) -> bool:
        with self._news:
            self._news.wait_for(lambda: self._done < self._asked or self._is_closing)
            return self._done < self._asked

    def _claim_directory(self) -> None:
        self._directory.mkdir(DIRECTORY_MODE, parents=True, exist_ok=True)
        if self._lock is not None and not os.path.samestat(os.fstat(self._lock), self._directory.stat()):
            os.close(self._lock)  # it was deleted
            self._lock = None
        if self._lock is None:
            self._lock = os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY)
            # It is tried only once, or this daemon would take the folder while its owner restarts.
            self._is_owner = _take(self._lock)
        if not self._is_owner:
            raise UserError("another daemon uses that folder; give each its own monitor.state_dir")

    def _open(self) -> None:
        try:
            counts = saved.read(self._allowances)
        except saved.Unreadable as error:
            _set_aside(self._allowances, error)
            counts = None
        last_time = 0.0
        with suppress(store.Corrupt, sqlite3.Error, UserError):  # the first write reports it
            last_time = store.last_time(self._history)
        self._is_open = True
        self._on_open(counts, last_time)

    def _write_counts(self) -> None:
        if counts := self._counts:
            saved.write(self._allowances, counts)
            with self._news:
                if self._counts is counts:
                    self._counts = None

    def _write_history(self) -> None:
        with self._news:
            events, spans = self._events, self._spans
            self._events, self._spans = deque(), {}
        try:
            if events or spans:
                self._write_or_start_afresh(events, spans.values())
        except Exception:
            with self._news:  # they go before any that have come since
                newer = self._events, self._spans.values()
                self._events, self._spans = events, spans
                self.hold(*newer)
            raise

    def _write_or_start_afresh(self, events: Iterable[Event], spans: Iterable[Span]) -> None:
        max_bytes = BASE_BYTES + BYTES_PER_SITE * self.sites
        try:
            if not self._is_checked:
                store.check(self._history)
                self._is_checked = True
            store.write(self._history, events, spans, max_bytes)
        except store.Corrupt as error:
            _set_aside(self._history, error)
            store.write(self._history, events, spans, max_bytes)

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        """Warns once for each cause, and says when it has passed."""
        try:
            yield
        except Exception as error:
            cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
            if self._warned.get(what) != cause:
                log.warning("cannot keep %s in %s: %s. The tunnel runs on.", what, self._directory, cause)
            self._warned[what] = cause
        else:
            if self._warned.pop(what, None):
                log.info("%s can be written to again", self._directory)


def _take(directory: int) -> bool:
    try:
        fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # a file system without locks
        pass
    return True


def _set_aside(file: Path, cause: Exception) -> None:
    names = (file.with_name(f"{file.name}.corrupt-{number}") for number in range(1, MAX_SET_ASIDE + 1))
    if not (aside := next((name for name in names if not name.exists()), None)):
        raise UserError(f"{file.name} is corrupt, like the {MAX_SET_ASIDE} set aside before it; remove those")
    with suppress(FileNotFoundError):  # or SQLite would play it back into the new file
        Path(f"{file}-journal").rename(f"{aside}-journal")
    file.rename(aside)
    log.warning("%s is corrupt (%s). It is kept as %s, and a new one begins.", file, cause, aside.name)
