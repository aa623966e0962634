"""`status` against real daemons."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from smated.cli import control
from smated.cli.main import main
from smated.cli.status import LEAVE_SCREEN
from smated.lab import Daemons, Network
from smated.lab.daemons import SMATED

pytestmark = pytest.mark.root


@pytest.fixture(scope="module")
def daemons():
    with Network({"dsl": None, "lte": None}) as network, Daemons(network) as daemons:
        yield daemons


@pytest.fixture
def places(monkeypatch):
    """Stand-ins for /run/smated and /etc/smated, both empty. pytest's own paths are too long for sockets."""
    with TemporaryDirectory() as runtime, TemporaryDirectory() as units:
        monkeypatch.setattr(control, "RUNTIME_DIRECTORY", Path(runtime))
        monkeypatch.setattr(control, "UNIT_DIRECTORY", Path(units))
        yield control.RUNTIME_DIRECTORY, control.UNIT_DIRECTORY


def test_a_table_with_no_heavy_import(daemons, smated):
    done = smated("status", daemons.site.file, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    assert done.stdout.startswith("smate0 (site): up on 2 of 2 paths")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "tomllib" in imported
    assert not imported & {"asyncio", "cryptography", "numpy", "prometheus_client"}


def test_json_at_the_hub_has_the_sites_paths(daemons):
    status = daemons.hub.status()
    assert (status["end"], status["pid"]) == ("hub", daemons.hub.process.pid)
    assert {path["name"]: path["state"] for path in status["paths"]} == {"dsl": "up", "lte": "up"}


def test_without_a_file_it_finds_the_tunnels_that_run(daemons, places, capsys):
    runtime, units = places
    for device in ("smate0", "crashed"):
        (runtime / device).mkdir()
    (runtime / "smate0/control.sock").symlink_to(daemons.site.config["monitor"]["socket"])
    (units / "hub.toml").symlink_to(daemons.hub.file)
    (units / "broken.toml").write_text("[")
    assert main(["status", "--json"]) == 0
    assert sorted(status["end"] for status in json.loads(capsys.readouterr().out)) == ["hub", "site"]


def test_with_nothing_running_it_says_so(places, capsys):
    file = places[1] / "office.toml"
    file.write_text('[tunnel]\n[monitor]\nsocket = "none.sock"')
    assert main(["status"]) == main(["status", str(file)]) == 1
    errors = capsys.readouterr().err
    assert "no tunnel is running" in errors and "systemctl start smated@office" in errors


def test_a_frozen_daemon_is_not_waited_for(daemons, monkeypatch, capsys):
    monkeypatch.setattr(control, "PATIENCE_SECONDS", 0.01)
    daemons.hub.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(daemons.hub.process.pid, os.WUNTRACED)
        assert main(["status", str(daemons.hub.file)]) == 1
    finally:
        daemons.hub.process.send_signal(signal.SIGCONT)
    assert "does not answer" in capsys.readouterr().err
    for daemon in (daemons.site, daemons.hub):
        for name in ("dsl", "lte"):
            daemon.wait_for_path(name)


@pytest.mark.parametrize(("group", "outcome"), [(0, '"end": "site"'), (65534, "use sudo")])
def test_the_daemons_group_may_ask_and_others_may_not(daemons, group, outcome):
    daemons.site.file.parent.chmod(0o755)
    daemons.site.file.chmod(0o644)
    # The user changes after the imports, since the checkout may be for root's eyes only.
    script = f"""if True:
        import locale, os, sys, smated.cli.main, smated.cli.status
        os.setgroups([]); os.setgid({group}); os.setuid(65534)
        smated.cli.main.main(["status", "--json", "{daemons.site.file}"])"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert outcome in done.stdout + done.stderr


@pytest.mark.parametrize("on_terminal", [True, False])
def test_watch_draws_sparklines_and_leaves_the_screen_as_it_was(daemons, on_terminal):
    reading, writing = pty.openpty() if on_terminal else os.pipe()
    environment = {**os.environ, "TERM": "xterm", "LINES": "40", "PYTHONIOENCODING": "utf-8"}
    command = [*SMATED, "status", "--watch", daemons.site.file]
    with (
        subprocess.Popen(command, stdout=writing, env=environment) as watch,
        open(reading, "rb", 0) as screen,
    ):
        os.close(writing)
        seen = b""
        while "█".encode() not in seen:
            seen += screen.read(4096) or pytest.fail("it ended early")
        watch.terminate()
        with suppress(OSError):  # how a terminal ends
            while more := screen.read(4096):
                seen += more
    assert seen.endswith(LEAVE_SCREEN.encode()) if on_terminal else b"\x1b" not in seen
