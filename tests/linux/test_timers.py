"""When the Linux side acts of its own accord, on a clock that the test turns."""

import asyncio
import socket
from ipaddress import ip_interface
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from smated.config.model import Endpoint, PathConfig
from smated.core.output import Reading
from smated.core.settings import PathSettings
from smated.linux.routing.host import Host, KernelRoute, Link, LinkAddress
from smated.linux.routing.wanted import Plan
from smated.linux.uplinks import dialling, resolver, site

LOOPBACK = ip_interface("127.0.0.1/8")
HOST = Host({1: Link(1, "lo")}, (LinkAddress(1, LOOPBACK),), (KernelRoute(LOOPBACK.network, 1),))


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=100.0)
    monkeypatch.setattr(dialling, "monotonic", lambda: clock.now)
    monkeypatch.setattr(resolver, "monotonic", lambda: clock.now)
    return clock


class Driven:
    """A site with one path, whose core and pump only take notes."""

    def __init__(self, clock, port, **config):
        self._clock, self.tunnel, self.opened, self.open = clock, Mock(), [], set()
        self.tunnel.reading.return_value = Reading((0, 0), (0, 0), round_trip=0)
        self.site = site.Site(self.tunnel, self, lambda: None)
        remote, source = Endpoint("127.0.0.1", port), LOOPBACK.ip
        self.site.add(0, PathConfig(PathSettings("wan"), remote, source=source, **config))
        self.run(1)

    def add(self, flow):
        self.opened.append(flow)
        self.open.add(flow)

    def remove(self, flow):
        self.open.remove(flow)
        flow.close()

    def wake(self):
        pass

    def run(self, seconds):
        for _ in range(seconds):
            if not self.site.is_settled:
                self.site.tick()
            self.site.plan(HOST, Plan(HOST, [2]))
            self.site.routed()
            self._clock.now += 1

    @property
    def route(self):
        return self.tunnel.attach.call_args.args[1]

    def answer_next_trial(self, is_stream):
        """Returns the seconds that it took to come."""
        for waited in range(1000):
            self.tunnel.try_route.reset_mock()
            self.run(1)
            for _, route, _ in (call.args for call in self.tunnel.try_route.call_args_list):
                if route.is_stream == is_stream:
                    self.site.adopt(route)
                    self.site.set_state(0, True)
                    return waited
        pytest.fail("no trial began")


@pytest.fixture
def drive(clock):
    driven = []

    def start(with_tcp=False):
        remote_tcp = Endpoint(*server.getsockname()) if with_tcp else None
        driven.append(Driven(clock, server.getsockname()[1], remote_tcp=remote_tcp))
        return driven[-1]

    with socket.create_server(("127.0.0.1", 0)) as server:
        yield start
    for each in driven:
        each.site.remove(0)
        assert not each.open


@pytest.mark.parametrize(("up", "sockets"), [(False, 4), (True, 1)])
def test_only_a_dead_path_gets_a_fresh_port_every_five_seconds(drive, up, sockets):
    path = drive()
    path.site.set_state(0, up)
    path.run(16)
    assert len(path.opened) == path.tunnel.attach.call_count == sockets


def test_a_fresh_port_is_used_only_once_it_answers_and_the_old_one_is_read_a_while_longer(drive):
    path = drive()
    path.site.set_state(0, True)
    (old,) = path.open
    path.site.try_fresh_port(0)
    path.run(6)
    assert (len(path.opened), path.open, path.route) == (2, {old}, old.route)

    path.site.try_fresh_port(0)
    path.answer_next_trial(is_stream=False)
    new = path.opened[-1]
    path.run(3)
    assert (path.open, path.route) == ({old, new}, new.route)
    path.run(3)
    assert path.open == {new}


async def test_tcp_is_tried_only_while_down_and_udp_less_often_if_it_keeps_failing(drive):
    path = drive(with_tcp=True)
    path.site.set_state(0, True)
    path.run(20)
    path.site.set_state(0, False)
    path.run(1)
    path.site.set_state(0, True)
    path.run(20)
    assert len(path.opened) == 1

    waits = []
    for steady in (1, 1, 1, 1, 100, 1):
        path.site.set_state(0, False)
        assert path.answer_next_trial(is_stream=True) <= 3
        assert path.route.is_stream
        waits.append(path.answer_next_trial(is_stream=False))
        assert not path.route.is_stream
        path.run(steady)
    assert waits == [2, 120, 240, 480, 960, 2]


def test_a_dead_path_reads_its_former_ports_for_as_long_as_an_answer_may_take(drive):
    path = drive()
    (first,) = path.open
    path.run(15)
    assert first in path.open
    path.run(3)
    assert first not in path.open


async def test_only_a_connection_that_fails_early_makes_the_next_one_narrow(drive, monkeypatch):
    connect = Mock(wraps=dialling.tcp.connect)
    monkeypatch.setattr(dialling.tcp, "connect", connect)
    path = drive(with_tcp=True)

    def is_next_narrow():
        path.site.set_state(0, False)
        path.answer_next_trial(is_stream=True)
        return connect.call_args.args[-1]

    assert not is_next_narrow()
    path.answer_next_trial(is_stream=False)
    assert not is_next_narrow()
    assert is_next_narrow()
    path.run(11)
    assert is_next_narrow()
    assert not is_next_narrow()


async def test_a_site_ticks_only_while_a_path_is_unsettled(drive, monkeypatch):
    monkeypatch.setattr(site, "TICK_SECONDS", 0)
    end = drive().site
    end.tick = Mock()
    tending = asyncio.create_task(end.tend())

    async def is_ticking():
        for _ in range(10):
            end.tick.reset_mock()
            await asyncio.sleep(0)
        return end.tick.called

    for up in (True, False, True):
        end.set_state(0, up)
        assert await is_ticking() != up
    end.try_fresh_port(0)
    assert await is_ticking()
    tending.cancel()


async def test_a_name_that_fails_is_asked_for_every_two_seconds(clock, monkeypatch, watched_loop):
    look_up = Mock(side_effect=socket.gaierror(socket.EAI_NONAME, "unknown"))
    monkeypatch.setattr(resolver, "look_up", look_up)
    answered = asyncio.Event()
    name = resolver.Name("hub.test", answered.set)
    name.refresh()
    await answered.wait()
    answered.clear()
    clock.now += 1.9
    name.refresh()
    assert not name._asking
    clock.now += 0.2
    name.refresh()
    await answered.wait()
    assert look_up.call_count == 2
