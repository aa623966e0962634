"""Debian's headless Chromium, run on a lab host."""

import shlex
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from smated.lab.daemons import METRICS

ADDRESS = "http://{}:{}/".format(*METRICS)


@contextmanager
def chromium_on(host):
    enter = ["nsenter", f"--net=/proc/{host.id}/ns/net", shutil.which("chromium")]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        program = Path(folder, "chromium")
        program.write_text(f'#!/bin/sh\nexec {shlex.join(enter)} "$@"\n')
        program.chmod(0o755)
        yield playwright.chromium.launch(executable_path=program, args=["--no-proxy-server", "--disable-gpu"])
