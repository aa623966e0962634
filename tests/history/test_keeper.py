"""The history on disks that work, and on disks that do not."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from smated.errors import UserError
from smated.history import keeper as module
from smated.history import store
from smated.history.allowance import saved
from smated.history.events import Event
from smated.history.keeper import Keeper
from smated.history.spans import Span
from smated.lab.host import PATIENCE


@pytest.fixture
def start():
    keepers = []

    def start(folder):
        keeper = Keeper(folder, lambda *found: setattr(keeper, "found", found))
        keepers.append(keeper)
        keeper.start()
        keeper.wait(PATIENCE)
        return keeper

    yield start
    for keeper in keepers:
        keeper.close(PATIENCE)


def record(keeper, *times):
    events = [Event(time=time, event="path_down", path="lte", reason="x" * 100) for time in times]
    keeper.hold(events, [Span(time, "", "lte", "down", time + 1, 1) for time in times])
    keeper.write()
    keeper.wait(PATIENCE)


def times(folder):
    return [each.time for each in store.read_events(folder / store.FILE_NAME, 0, None).values()]


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


def test_it_outlasts_a_restart_and_knows_where_it_left_off(tmp_path, start):
    folder = tmp_path / "new" / "a ?#%20 folder"
    keeper = start(folder)
    record(keeper, 10, 20)
    keeper.close(PATIENCE)
    keeper = start(folder)
    record(keeper, 30)
    assert (times(folder), keeper.found) == ([10, 20, 30], (None, 21))


def test_it_stops_growing_and_keeps_the_newest(tmp_path, start, monkeypatch):
    monkeypatch.setattr(module, "BASE_BYTES", 200_000)
    keeper = start(tmp_path)
    for first in range(0, 4000, 200):
        record(keeper, *range(first, first + 200))
    kept = times(tmp_path)
    assert kept == list(range(4000 - len(kept), 4000))
    assert len(kept) > 500
    assert len(store.read_spans(tmp_path / store.FILE_NAME, 0, None)) == pytest.approx(len(kept), rel=0.1)
    assert (tmp_path / store.FILE_NAME).stat().st_size < 1.3 * 200_000


@pytest.mark.parametrize("offset", [0, 4096, 6 * 4096])
def test_a_corrupt_file_is_set_aside(tmp_path, start, caplog, offset):
    keeper, file = start(tmp_path), tmp_path / store.FILE_NAME
    record(keeper, *range(500))
    keeper.close(PATIENCE)
    with file.open("r+b") as stream:
        stream.seek(offset)
        stream.write(b"\xa5" * 4096)
    damaged = file.read_bytes()
    record(start(tmp_path), 1000)
    assert times(tmp_path) == [1000]
    assert (tmp_path / "history.sqlite.corrupt-1").read_bytes() == damaged
    assert ["is corrupt" in each for each in warnings(caplog)] == [True]


@pytest.mark.parametrize(
    "text", ["", "[]", '{"version": 1}', '{"version":1,"time":1e99,"floor":0,"paths":{}}']
)
def test_so_are_corrupt_counts(tmp_path, start, text):
    (tmp_path / saved.FILE_NAME).write_text(text)
    assert start(tmp_path).found == (None, 0)
    assert (tmp_path / "allowances.json.corrupt-1").read_text() == text


def test_a_newer_format_is_left_alone(tmp_path, start, caplog):
    file = tmp_path / store.FILE_NAME
    with closing(sqlite3.connect(file)) as database:
        database.execute(f"PRAGMA user_version = {store.VERSION + 1}")
    before = file.read_bytes()
    record(start(tmp_path), 1)
    assert file.read_bytes() == before
    assert ["newer smated" in each for each in warnings(caplog)] == [True]
    with pytest.raises(UserError, match="newer smated"):
        times(tmp_path)


def test_a_second_daemon_keeps_out_even_when_the_first_restarts(tmp_path, start, caplog):
    first, second = start(tmp_path), start(tmp_path)
    record(first, 1)
    first.close(PATIENCE)
    record(second, 2)
    record(start(tmp_path), 3)
    assert times(tmp_path) == [1, 3]
    assert ["another daemon" in each for each in warnings(caplog)] == [True]


def test_a_deleted_folder_is_made_again(tmp_path, start):
    keeper = start(tmp_path / "state")
    shutil.rmtree(tmp_path / "state")
    record(keeper, 1)
    assert times(tmp_path / "state") == [1]


@pytest.mark.root
@pytest.mark.parametrize("fault", ["full", "readonly"])
def test_a_failing_disk_costs_one_warning_and_a_bounded_backlog(tmp_path, start, caplog, fault):
    def mount(*words):
        subprocess.run(["mount", *words, tmp_path], check=True)

    mount("-t", "tmpfs", "-o", "size=1m", "tmpfs")
    try:
        keeper = start(tmp_path)
        record(keeper, 0)
        if fault == "full":
            (tmp_path / "filler").write_bytes(bytes(shutil.disk_usage(tmp_path).free))
        else:
            mount("-o", "remount,ro")
        for first in (1, 601, 1201):
            record(keeper, *range(first, first + 600))
        assert times(tmp_path) == [0]
        mount("-o", "remount,rw,size=8m")
        record(keeper)
        assert times(tmp_path) == [0, *range(1801 - module.BASE_BACKLOG, 1801)]
        assert [fault in each for each in warnings(caplog)] == [True]
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
