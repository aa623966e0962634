"""Run a tunnel in the foreground. SIGHUP reloads its file; SIGTERM cleans up and exits."""

import argparse
import ctypes
import gc
import logging
import os
import signal
import sys
from pathlib import Path

from smated.cli.log import LogFormatter
from smated.config import load
from smated.linux.secrecy import forbid_core_dumps

# Packets make many objects but no cycles, so they should never start a collection. The few cycles that
# asyncio makes must not pile up in the older generations.
COLLECTOR_THRESHOLDS = (20_000, 1, 1)
# After each system call the packet loop waits this long for a busy helper thread; Python's default is 5 ms.
THREAD_SWITCH_SECONDS = 0.0001
# Or glibc returns each batch's buffers to the kernel, and the next pays to fault them in: mallopt(3).
MALLOC_OPTIONS = {-1: 8 << 20, -3: 1 << 20}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tunnel's configuration")


def run(arguments: argparse.Namespace) -> int:
    # Until the daemon handles signals there is nothing to reload, and nothing to clean up.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    forbid_core_dumps()
    config = load(arguments.file, lenient=True)
    _set_up_logging()
    _tune_interpreter()

    # Imported late: numpy reads its thread count as it loads, and a wrong file is reported sooner.
    import asyncio

    import uvloop

    from smated.daemon import Daemon

    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.run(Daemon(config).run())
    return 0


def _set_up_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LogFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("smated").setLevel(logging.INFO)


def _tune_interpreter() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # parity needs no BLAS, whose threads spin and take memory
    gc.set_threshold(*COLLECTOR_THRESHOLDS)
    sys.setswitchinterval(THREAD_SWITCH_SECONDS)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, value in MALLOC_OPTIONS.items():
            mallopt(option, value)
