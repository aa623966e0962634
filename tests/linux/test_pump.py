"""The pump shares uvloop with all else, keeps each core's deadline, and keeps one core's fault to itself."""

import asyncio
import math
import os
import socket
from ipaddress import ip_address
from time import monotonic
from unittest.mock import Mock

import pytest

from smated.core.output import Notice, Output
from smated.linux.packets.pump import Device, Pump
from smated.linux.packets.sockets import PathSocket

pytestmark = pytest.mark.usefixtures("watched_loop")


class Core:
    """Stands in for a core, and for its device, which never has a frame."""

    frame_limit, fast_path, count_drop = 0, None, Mock()

    def __init__(self, poll):
        self.poll, self.descriptor = poll, os.eventfd(0)

    def fileno(self):
        return self.descriptor


@pytest.fixture
async def drive():
    pump, cores = Pump(Mock()), []

    def fail(fault):
        raise fault

    def drive(poll, on_event=None, on_fault=fail):
        cores.append(core := Core(poll))
        pump.attach(Device(core, core, on_event, Mock(), on_fault))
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


async def test_each_core_is_polled_at_its_own_deadline_and_not_before(drive):
    began, polls = monotonic(), asyncio.Queue()
    for delay in (0.06, 0.02, 0.04):

        def poll(now, due=began + delay):
            if now >= due:
                polls.put_nowait(due - began)
            return Output(deadline=due if now < due else math.inf)

        drive(Mock(side_effect=poll))
    assert sorted([await polls.get() for _ in range(3)]) == pytest.approx([0.02, 0.04, 0.06], abs=1e-6)


class Panic(BaseException):
    """As the compiled engine's is no Exception."""


async def test_a_panic_is_the_fault_of_one_core_and_the_others_go_on(drive):
    faults, other = asyncio.Queue(), Mock(side_effect=lambda now: Output(deadline=now + 0.001))
    drive(Mock(side_effect=Panic), on_fault=faults.put_nowait)
    drive(other)
    assert isinstance(await faults.get(), Panic)
    polled = other.call_count
    while other.call_count < polled + 3:
        await asyncio.sleep(0.001)


async def test_a_socket_is_still_read_after_an_icmp_error():
    arrivals = asyncio.Queue()

    def sort(batches, *_):
        arrivals.put_nowait(list(*batches.values()))
        return ()

    pump = Pump(sort)
    with socket.socket(type=socket.SOCK_DGRAM) as hub:
        hub.bind(("127.0.0.1", 0))
        address, loopback = hub.getsockname(), ip_address("127.0.0.1")
    path = PathSocket(loopback, None, loopback, address[1])
    pump.add(path)
    path.socket.send(b"to a closed port")
    await asyncio.sleep(0.05)
    with socket.socket(type=socket.SOCK_DGRAM) as hub:
        hub.bind(address)
        hub.sendto(b"back again", ("127.0.0.1", path.port))
    assert await arrivals.get() == [b"back again"]
    pump.close()


async def test_a_device_that_is_ready_and_then_has_no_frame_is_no_fault():
    pump, core, faults = Pump(Mock()), Core(Mock()), []
    os.set_blocking(core.descriptor, False)
    pump.attach(device := Device(core, core, Mock(), Mock(), faults.append))
    pump._read_device(device)
    pump.close()
    os.close(core.descriptor)
    assert not faults
