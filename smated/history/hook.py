"""Runs the operator's program for each event, one at a time, on a thread that has no capabilities."""

import ctypes
import itertools
import logging
import os
import signal
import struct
import subprocess
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

from smated.core.limiter import Limiter
from smated.history.events import Event

log = logging.getLogger(__name__)

LIMIT_SECONDS = 10.0
BASE_BACKLOG, BACKLOG_PER_SITE = 100, 8
NICENESS = 10
# Output is read at this pace and no faster, so a hook that floods it sleeps, and takes no processor.
_READ_SECONDS, _READ_BYTES = 0.01, 65536
_QUOTED_BYTES = 200
_WARNING_SECONDS, _WARNING_BURST = 300.0, 3
_NOT_INHERITED = ("NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC")  # they speak for the daemon to systemd

# prctl(2) and capset(2)
_PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS, _PR_CAP_AMBIENT, _PR_CAP_AMBIENT_CLEAR_ALL = 24, 38, 47, 4
_CAPABILITY_VERSION_3, _CAPABILITY_SETS_BYTES = 0x20080522, 24


class Hook:
    def __init__(self) -> None:
        self.program: Path | None = None
        self.sites = 0
        self._news = threading.Condition()  # guards the backlog
        self._backlog: deque[tuple[Path, Event]] = deque()
        self._thread: threading.Thread | None = None
        self._closes_at: float | None = None
        self._failures = Limiter(_WARNING_SECONDS, _WARNING_BURST)
        self._overflows = Limiter(_WARNING_SECONDS, 1)

    def tell(self, event: Event) -> None:
        if not self.program:
            return
        with self._news:
            if len(self._backlog) >= BASE_BACKLOG + BACKLOG_PER_SITE * self.sites:
                self._backlog.popleft()
                if self._overflows.allows(monotonic()):
                    log.warning("the hook %s cannot keep up, and misses the oldest events", self.program)
            self._backlog.append((self.program, event))
            self._news.notify()
        if not self._thread:
            self._thread = threading.Thread(target=self._serve, name="hook", daemon=True)
            self._thread.start()

    def close(self, seconds: float) -> None:
        """Block while it works off its backlog, and end it after that long."""
        with self._news:
            self._closes_at = monotonic() + seconds
            self._news.notify()
        if self._thread:
            self._thread.join(seconds + 1)

    def _serve(self) -> None:
        is_harmless = _give_up_capabilities()
        while job := self._next():
            program, event = job
            try:
                fault = self._run(program, event) if is_harmless else "cannot be run without capabilities"
            except OSError as error:
                fault = f"cannot be run: {error.strerror}"
            if fault and self._failures.allows(monotonic()):
                log.warning("for the event %s, the hook %s %s", event.event, program, fault)

    def _next(self) -> tuple[Path, Event] | None:
        with self._news:
            self._news.wait_for(lambda: self._backlog or self._closes_at)
            return self._backlog.popleft() if self._backlog and not self._is_out_of_time else None

    @property
    def _is_out_of_time(self) -> bool:
        return self._closes_at is not None and monotonic() > self._closes_at

    def _run(self, program: Path, event: Event) -> str | None:
        """Returns what went wrong."""
        environment = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        pipe, began, output = subprocess.PIPE, monotonic(), b""
        with subprocess.Popen(
            [program], 0, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=environment, process_group=0
        ) as process:
            assert process.stdin and process.stdout
            with suppress(OSError):
                os.setpriority(os.PRIO_PGRP, process.pid, NICENESS)
            with suppress(BrokenPipeError), process.stdin:  # a line is far shorter than a pipe
                process.stdin.write(f"{event.line()}\n".encode())
            os.set_blocking(process.stdout.fileno(), False)
            while process.returncode is None:
                if monotonic() > began + LIMIT_SECONDS or self._is_out_of_time:
                    os.killpg(process.pid, signal.SIGKILL)
                    return f"was ended after {monotonic() - began:.0f} s"
                sleep(_READ_SECONDS)
                process.poll()  # before reading, so that its last words are read
                output = (output + (process.stdout.read(_READ_BYTES) or b""))[-_QUOTED_BYTES:]
        said = " ".join(output.decode(errors="replace").split())
        return (
            f"exited with status {process.returncode}{said and f': {said}'}" if process.returncode else None
        )


def _give_up_capabilities() -> bool:
    """Of this thread alone, and so of every program that it starts. Returns whether those will have none."""
    libc = ctypes.CDLL(None)

    def succeeds(option: int, argument: int) -> bool:
        return not libc.prctl(option, *map(ctypes.c_ulong, (argument, 0, 0, 0)))

    for capability in itertools.count():  # only root may, and only root needs to
        if not succeeds(_PR_CAPBSET_DROP, capability):
            break
    header = ctypes.create_string_buffer(struct.pack("Ii", _CAPABILITY_VERSION_3, 0))
    has_none = not libc.capset(header, bytes(_CAPABILITY_SETS_BYTES))
    # Where a sandbox forbids capset, it is enough that a user other than root passes none on.
    passes_none = succeeds(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_CLEAR_ALL) and os.geteuid() != 0
    return succeeds(_PR_SET_NO_NEW_PRIVS, 1) and (has_none or passes_none)
