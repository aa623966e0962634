"""The packet loop under an even load, on a clock that only its work and its rests turn."""

import math
import os
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from smated.core.output import Output
from smated.linux.packets import moderation, pump
from smated.linux.packets.loop import running_loop


class Load:
    """Stands in for a device, its core and the clock. Each turn takes `work` seconds of the processor."""

    frame_limit = 0

    def __init__(self, pps, work, due_in):
        self._pps, self._work, self._due_in = pps, work, due_in
        self.now = self.used = 0.0
        self.waits, self.batches = [], []

    def sleep(self, seconds):
        self.now += seconds

    def read(self, most):
        first = len(self.waits)
        self.now = max(self.now, first / self._pps)
        count = min(most, max(int(self.now * self._pps) + 1 - first, 1))
        self.waits += [self.now - number / self._pps for number in range(first, first + count)]
        self.batches.append(count)
        return [b"frame"] * count

    def send(self, frames, now, outlet):
        pass

    def poll(self, now):
        self.now, self.used = self.now + self._work, self.used + self._work
        return Output(deadline=self.now + self._due_in)


@pytest.fixture
async def run(monkeypatch):
    readable = os.eventfd(1)
    loop = pump.Pump(Mock())
    running_loop().wait_with(None)  # which is on the real clock

    def run(pps, work, due_in=math.inf, seconds=3):
        load = Load(pps, work, due_in)
        load.fileno = lambda: readable
        clock = SimpleNamespace(monotonic=lambda: load.now, thread_time=lambda: load.used, sleep=load.sleep)
        monkeypatch.setattr(moderation, "time", clock)
        monkeypatch.setattr(pump, "monotonic", clock.monotonic)
        loop._moderator = moderation.Moderator()
        loop.attach(pump.Device(load, load, Mock(), Mock(), pytest.fail))
        while load.now < seconds:
            loop.turn()
        return load

    yield run
    loop.close()
    os.close(readable)


async def test_packets_that_take_little_of_a_core_never_wait(run):
    assert max(run(pps=100, work=0.001).waits) == pytest.approx(0)


@pytest.mark.parametrize(("pps", "batch"), [(1000, 5.5), (4000, 10)])
async def test_a_costly_load_comes_in_batches_and_none_is_left_behind_by_a_rest(run, pps, batch):
    load = run(pps, work=0.001)
    assert sum(load.batches[-100:]) / 100 == pytest.approx(batch, rel=0.1)
    assert max(load.waits) < 1.01 * moderation.MAX_PERIOD_SECONDS


async def test_a_deadline_cuts_a_rest_short(run):
    assert max(run(pps=1000, work=0.0005, due_in=0.0001).waits) < 1.01 * moderation.DUE_PERIOD_SECONDS


async def test_a_heavy_load_gets_no_rest(run):
    load = run(pps=20_000, work=0.001)
    assert load.used > 0.99 * load.now
