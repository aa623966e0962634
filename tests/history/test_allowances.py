"""Allowances under a calendar and a clock that the test holds."""

from dataclasses import replace
from datetime import datetime

import pytest

from smated.config.model import Allowance, Endpoint, PathConfig
from smated.core.settings import PathSettings, Settings
from smated.history.allowance import allowances as module
from smated.history.allowance import saved
from smated.history.allowance.allowances import Allowances
from smated.history.allowance.interfaces import Reading
from smated.history.recorder import LOOK_SECONDS
from smated.history.spans import DAY, HOUR
from tests.monitor.samples import PATH, SNAPSHOT

GB = 10**9


def at(text):
    return datetime.fromisoformat(text).timestamp()


class Van:
    """A site with one SIM of 10 GB. `clock` is the system's."""

    def __init__(self, folder, clock="2027-03-10 12:00", interface=None, **terms):
        self.file, self.clock, self.uptime = folder / saved.FILE_NAME, at(clock), 0.0
        self.path = PathConfig(PathSettings("lte"), Endpoint("hub", 1), interface)
        self.terms, self.others, self.exits, self.events = Allowance(10 * GB, **terms), (), {}, []
        self.start()

    def start(self):
        self.allowances, self.own = Allowances(self.uptime, self.clock), 0
        if counts := saved.read(self.file):
            self.allowances.restore(counts, self.clock)
        self.reload()

    def reload(self, **changes):
        self.terms = replace(self.terms, **changes)
        self.allowances.configure([replace(self.path, allowance=self.terms), *self.others])
        self.run()

    def run(self, seconds=0, use=0):
        self.uptime, self.clock, self.own = self.uptime + seconds, self.clock + seconds, self.own + int(use)
        self.snapshot = replace(
            SNAPSHOT, paths=(replace(PATH, name="lte", bytes_sent=self.own, bytes_received=0),)
        )
        self.events += self.allowances.count(self.snapshot, self.exits, self.uptime, self.clock)

    def restart(self, clock=None):
        saved.write(self.file, self.allowances.save())
        self.clock = at(clock) if clock else self.clock
        self.start()

    @property
    def status(self):
        return self.allowances.annotate(self.snapshot).paths[0]

    @property
    def used(self):
        return self.status.allowance_used / GB

    @property
    def in_force(self):
        return self.allowances.restrict(Settings((), (self.path.settings,))).paths

    @property
    def kinds(self):
        return [each.event.removeprefix("allowance_") for each in self.events]


def test_it_warns_is_spent_and_renews_and_says_each_once(tmp_path):
    van = Van(tmp_path)
    van.run(DAY, 7.9 * GB)
    assert van.kinds == []
    van.run(DAY, 0.1 * GB)
    van.restart()
    assert (van.kinds, van.in_force[0].role) == (["warning"], "working")
    van.run(DAY, 2 * GB)
    van.restart()
    assert (van.kinds, van.in_force[0].role) == (["warning", "spent"], "last-resort")
    van.run(at("2027-03-31 23:59:59") - van.clock)
    assert van.used == 10
    van.run(1)
    assert (van.kinds[2:], van.used, van.in_force[0].role) == (["renewed"], 0, "working")


@pytest.mark.parametrize(
    ("today", "day", "renews"),
    [
        ("2027-02-10", 31, "2027-02-28"),
        ("2028-02-10", 30, "2028-02-29"),
        ("2027-02-28", 31, "2027-03-31"),
        ("2027-12-15", 15, "2028-01-15"),
        ("2027-01-14", 15, "2027-01-15"),
    ],
)
def test_the_day_on_which_it_renews(tmp_path, today, day, renews):
    assert Van(tmp_path, today, day=day).status.allowance_renews == renews


def test_the_day_on_which_it_runs_out_follows_the_last_weeks_pace(tmp_path):
    van = Van(tmp_path, "2027-03-01 12:00")
    for _ in range(10):
        van.run(DAY, 0.1 * GB)
    assert van.status.allowance_runs_out is None
    for _ in range(8):
        van.run(DAY, 0.6 * GB)
    assert van.status.allowance_runs_out == "2027-03-26"  # 4.2 GB are left on the 19th


def test_a_reload_applies_another_size_and_another_day(tmp_path):
    van = Van(tmp_path, when_spent="off")
    van.run(0, 3 * GB)
    van.run(5 * DAY, 2 * GB)
    van.reload(bytes=5 * GB)
    assert van.in_force == ()
    van.snapshot = replace(van.snapshot, paths=())
    assert (van.status.name, van.status.state, van.used) == ("lte", "down", 5)
    van.reload(day=12)
    assert (van.used, len(van.in_force)) == (2, 1)
    van.reload(day=1)
    assert van.used == 5


@pytest.mark.parametrize("wrong", ["1970-01-02", "2026-01-01", "2027-02-20", "2037-01-01"])
def test_a_start_with_a_wrong_clock_neither_renews_nor_loses(tmp_path, wrong):
    van = Van(tmp_path)
    van.run(60, 10 * GB)
    van.restart(wrong)
    van.run(0.9 * HOUR, GB)
    van.restart()
    assert van.used == 11
    van.clock = at("2027-03-10 18:00")
    van.run(2 * HOUR)
    assert (van.used, van.kinds) == (11, ["warning", "spent"])


@pytest.mark.parametrize("days", [-20_000, -40, 40, 4000])
def test_nor_does_a_jump(tmp_path, days):
    van = Van(tmp_path)
    van.run(60, 10 * GB)
    van.clock += days * DAY
    van.run(0.9 * HOUR, GB)
    assert van.used == 11
    van.clock -= days * DAY
    van.run(2 * HOUR)
    assert (van.used, van.kinds) == (11, ["warning", "spent"])


def test_a_clock_that_was_believed_wrongly_brings_the_count_back(tmp_path):
    van = Van(tmp_path)
    van.run(60, 9 * GB)
    van.restart("2027-06-01")
    van.run(HOUR, GB)
    assert van.used == 1
    van.restart("2027-03-10 14:00")
    assert (van.used, van.in_force[0].role, van.status.allowance_renews) == (10, "last-resort", "2027-04-01")


def test_a_van_that_was_parked_renews_once_its_clock_has_been_set(tmp_path):
    van = Van(tmp_path)
    van.run(60, 10 * GB)
    van.restart("1970-01-02")
    van.clock = at("2027-04-20")
    van.run(10)
    assert van.used == 10
    van.run(HOUR)
    assert (van.used, van.status.allowance_renews) == (0, "2027-05-01")


def test_what_was_used_before_the_clock_was_ever_set_counts(tmp_path):
    van = Van(tmp_path, "1970-01-02")
    van.run(40 * DAY, 4 * GB)
    van.clock = at("2027-03-10")
    van.run(1)
    assert (van.used, van.kinds) == (4, [])


def test_a_disk_that_is_ready_late_adds_its_count(tmp_path):
    van = Van(tmp_path)
    van.run(60, 6 * GB)
    counts = van.allowances.save()
    van.start()
    van.run(60, GB)
    van.allowances.restore(counts, van.clock)
    assert van.used == 7


class Modem:
    life, bytes = "boot 1, index 5", 50 * GB

    def read(self, name):
        return Reading(name, self.life, self.bytes)


@pytest.fixture
def modem(monkeypatch):
    modem = Modem()
    monkeypatch.setattr(module, "read_interface", modem.read)
    return modem


def test_the_interface_counts_also_while_no_daemon_runs_and_after_a_reboot(tmp_path, modem):
    van = Van(tmp_path, interface="wwan0")
    modem.bytes += 2 * GB
    van.run(60, GB)
    assert van.used == 2
    modem.bytes += GB
    van.restart()
    assert van.used == 3
    modem.life, modem.bytes = "boot 2, index 5", GB
    van.restart()
    assert van.used == 4
    modem.bytes += 20 * GB
    van.restart("2027-04-02")  # nearly all of which was last month's
    assert van.used == 0


def test_a_shared_interface_does_not_count(tmp_path, modem):
    van = Van(tmp_path, interface="eth0")
    van.others, van.exits = [PathConfig(PathSettings("dsl"), Endpoint("hub", 1))], {"dsl": "eth0"}
    van.reload()
    modem.bytes += 5 * GB
    van.run(60, GB)
    van.others = []
    van.reload()
    assert van.used == 1


def test_it_counts_more_often_as_the_end_nears(tmp_path):
    van = Van(tmp_path)
    assert van.allowances.wait > 60
    while van.used < 10:
        seconds = min(van.allowances.wait, LOOK_SECONDS)
        van.run(seconds, seconds * 100e6)
    assert van.used <= 10.1
