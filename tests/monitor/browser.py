"""Debian's headless Chromium, run on a lab host."""

import shlex
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from smated.lab.daemons import METRICS
from smated.lab.host import PATIENCE

ADDRESS = "http://{}:{}/".format(*METRICS)
expect.set_options(timeout=PATIENCE * 1000)


@contextmanager
def chromium_on(host):
    enter = ["nsenter", f"--net=/proc/{host.id}/ns/net", shutil.which("chromium")]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        program = Path(folder, "chromium")
        program.write_text(f'#!/bin/sh\nexec {shlex.join(enter)} "$@"\n')
        program.chmod(0o755)
        yield playwright.chromium.launch(executable_path=program, args=["--no-proxy-server", "--disable-gpu"])


@contextmanager
def watched_page(browser):
    """Fails if a script breaks, the policy is violated, or anything is asked of another place."""
    faults = []
    with browser.new_page() as page:
        page.on("pageerror", faults.append)
        page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
        page.on("request", lambda request: request.url.startswith(ADDRESS) or faults.append(request.url))
        page.goto(ADDRESS)
        yield page
    assert not faults
