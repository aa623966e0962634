"""Work that can wait gives way to a busy loop, but not for ever. The clock is made up."""

import itertools
from unittest.mock import Mock

import pytest

from smated.linux import spare_time
from tests.core.sim.network import Clock


@pytest.mark.parametrize(("late_ms", "gap_ms"), [([0], 3), ([1], 6), ([0, 0, 9], 60), ([9, 0, 0, 0], 13)])
def test_a_step_waits_for_timers_to_ring_on_time(monkeypatch, late_ms, gap_ms):
    lateness = itertools.cycle(each / 1000 for each in late_ms)
    clock, steps = Clock(), []
    loop = Mock(
        call_soon=lambda action: clock.at(clock.now, action) or Mock(),
        call_later=lambda delay, *call: clock.at(clock.now + delay + next(lateness), *call) or Mock(),
    )
    monkeypatch.setattr(spare_time.asyncio, "get_running_loop", lambda: loop)
    monkeypatch.setattr(spare_time, "monotonic", lambda: clock.now)
    work = spare_time.SpareTime(lambda: steps.append(clock.now) or len(steps) < 10)
    work.start()
    work.start()
    clock.run(1)
    assert len(steps) == 10
    assert 1000 * (steps[-1] - steps[0]) / 9 == pytest.approx(gap_ms)
    work.start()
    clock.run(1)
    assert len(steps) == 11
