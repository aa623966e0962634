"""asyncio and the packet loop share one thread, and neither keeps the other waiting."""

import asyncio
import math
import os
from time import monotonic
from unittest.mock import Mock

import pytest

from smated.core.output import Notice, Output
from smated.linux.packets.pump import Device, Pump

pytestmark = pytest.mark.usefixtures("watched_loop")


class Core:
    """Stands in for a core, and for its device, which never has a frame."""

    frame_limit = 0

    def __init__(self, poll):
        self.poll, self.descriptor = poll, os.eventfd(0)

    def fileno(self):
        return self.descriptor


@pytest.fixture
async def drive():
    pump, cores = Pump(Mock()), []

    def drive(poll, on_event=None):
        def fail(fault):
            raise fault

        cores.append(core := Core(poll))
        pump.attach(Device(core, core, on_event, Mock(), fail))
        pump.wake()

    yield drive
    pump.close()
    for core in cores:
        os.close(core.descriptor)


async def test_timers_and_threads_are_served_while_a_core_is_always_due(drive):
    poll = Mock(side_effect=lambda now: Output(deadline=now))
    drive(poll)
    await asyncio.sleep(0.01)
    assert await asyncio.to_thread(lambda: poll.call_count) > 0


@pytest.mark.parametrize("delay", [None, 0.01])
async def test_work_that_a_turn_gives_to_asyncio_is_done_though_no_packet_follows(drive, delay):
    loop, done = asyncio.get_running_loop(), asyncio.Event()
    due = monotonic() + 0.02

    def poll(now):
        return Output(deadline=due) if now < due else Output(events=[Notice("info", "")], deadline=math.inf)

    drive(poll, lambda _: done.set() if delay is None else loop.call_later(delay, done.set))
    await done.wait()
    assert monotonic() >= due


async def test_a_fault_in_a_turn_reaches_the_loops_handler(drive):
    loop, fault = asyncio.get_running_loop(), ValueError()
    heard = loop.create_future()
    loop.set_exception_handler(lambda _, context: heard.set_result(context))
    drive(Mock(side_effect=fault))
    context = await heard
    assert context["exception"] is fault and "handle" in context
