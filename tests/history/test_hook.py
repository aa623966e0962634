"""Real programs as hooks."""

import json
import os
import re
from pathlib import Path

import pytest

from smated.history import hook as module
from smated.history.events import Event
from smated.history.hook import Hook
from smated.lab import wait_until
from smated.lab.host import PATIENCE


@pytest.fixture
def heard(tmp_path):
    (tmp_path / "heard").touch()
    return tmp_path / "heard"


def hook_of(heard, script):
    hook = Hook()
    hook.program = heard.with_name("a $(hook)")
    hook.program.write_text(f"#!/bin/sh\ncd {heard.parent}\n{script}\n")
    hook.program.chmod(0o755)
    return hook


def tell(hook, times, **fields):
    for time in times:
        hook.tell(Event(time=time, event="path_down", **fields))


def lines(heard):
    return list(map(json.loads, heard.read_text().splitlines()))


def test_it_gets_each_event_in_order_and_names_stay_text(heard):
    hook, name = hook_of(heard, "cat >> heard"), "'\"; touch x; $(touch x) {0} ü"
    tell(hook, range(20), path=name)
    hook.close(PATIENCE)
    assert lines(heard) == [
        {"time": time, "event": "path_down", "path": name, "text": f"{name} is down"} for time in range(20)
    ]


@pytest.mark.root
def test_it_has_no_capabilities_and_the_daemon_keeps_its_own(heard, monkeypatch):
    def capabilities(text):
        return {int(each, 16) for each in re.findall(r"Cap...:\s+(\w+)", text)}

    monkeypatch.setenv("NOTIFY_SOCKET", str(heard.with_name("notify")))
    hook = hook_of(heard, 'cat /proc/self/status > heard; echo "socket=$NOTIFY_SOCKET." >> heard')
    tell(hook, [0])
    hook.close(PATIENCE)
    assert capabilities(heard.read_text()) == {0}
    for fact in (f"Uid:\t{os.getuid()}\t", "NoNewPrivs:\t1", "socket=."):
        assert fact in heard.read_text()
    assert capabilities(Path("/proc/thread-self/status").read_text()) != {0}


@pytest.mark.parametrize("vice", ["sleep 1000", "yes", "yes >&2"])
def test_one_that_hangs_or_floods_is_ended_with_its_children(heard, monkeypatch, caplog, vice):
    def has_ended(child):
        try:
            return ") Z " in Path(f"/proc/{child}/stat").read_text()
        except OSError:
            return True

    monkeypatch.setattr(module, "LIMIT_SECONDS", 1.0)
    hook = hook_of(heard, f"[ -e child ] && exec cat >> heard\n{vice} &\necho $! > child; wait")
    tell(hook, range(2))
    hook.close(PATIENCE)
    assert lines(heard)[-1]["time"] == 1
    wait_until(lambda: has_ended(heard.with_name("child").read_text().strip()), "its child to end")
    assert "was ended after" in caplog.text


def test_a_failure_is_logged_with_its_words_and_not_for_ever(heard, caplog):
    hook = hook_of(heard, "echo no route to mail >&2; exit 3")
    tell(hook, range(10))
    hook.close(PATIENCE)
    assert ["status 3: no route to mail" in each for each in caplog.messages] == [True] * 3


def test_a_missing_one_is_logged(heard, caplog):
    hook = hook_of(heard, "")
    hook.program.unlink()
    tell(hook, [0])
    hook.close(PATIENCE)
    assert "cannot be run: No such file" in caplog.text


def test_a_backlog_loses_its_oldest(heard, monkeypatch, caplog):
    monkeypatch.setattr(module, "BASE_BACKLOG", 5)
    hook = hook_of(heard, "cat >> heard; until [ -e go ]; do sleep 0.02; done")
    tell(hook, [0])
    wait_until(heard.read_text, "the first event")
    tell(hook, range(1, 100))
    heard.with_name("go").touch()
    hook.close(PATIENCE)
    assert [each["time"] for each in lines(heard)] == [0, *range(95, 100)]
    assert caplog.text.count("cannot keep up") == 1


def test_a_stop_does_not_wait_for_the_backlog(heard, caplog):
    hook = hook_of(heard, "cat >> heard; sleep 1000")
    tell(hook, range(5))
    wait_until(heard.read_text, "the first event")
    hook.close(0.1)
    wait_until(lambda: "was ended" in caplog.text, "the hook to be ended")
    assert len(lines(heard)) == 1
