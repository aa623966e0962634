"""Work that can wait gives way to a busy loop, but not for ever. The clocks are made up."""

from unittest.mock import Mock

import pytest

from smated.linux import spare_time
from tests.core.sim.network import Clock


@pytest.mark.parametrize(("load", "gap_ms"), [(0, 4), (0.3, 7), (1, 25)])
def test_the_busier_the_loop_the_longer_a_step_waits(monkeypatch, load, gap_ms):
    """Each step takes 2 ms of the processor, on top of the load."""
    clock, steps = Clock(), []
    loop = Mock(
        call_soon=lambda action: clock.at(clock.now, action) or Mock(),
        call_later=lambda delay, *call: clock.at(clock.now + delay, *call) or Mock(),
    )
    monkeypatch.setattr(spare_time.asyncio, "get_running_loop", lambda: loop)
    monkeypatch.setattr(spare_time, "monotonic", lambda: clock.now)
    monkeypatch.setattr(spare_time, "thread_time", lambda: load * clock.now + 0.002 * len(steps))
    work = spare_time.SpareTime(lambda: steps.append(clock.now) or len(steps) < 10)
    work.start()
    work.start()
    clock.run(1)
    assert len(steps) == 10
    assert 1000 * (steps[-1] - steps[0]) / 9 == pytest.approx(gap_ms + 0.5, abs=0.6)
    work.start()
    clock.run(1)
    assert len(steps) == 11
