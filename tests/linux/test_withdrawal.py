"""When a tunnel with `when_down = "withdraw"` has its routes, on timers that the test fires."""

import asyncio
from pathlib import Path
from unittest.mock import Mock

from smated.config.model import Config
from smated.linux.routing import router


async def test_routes_go_at_once_and_return_only_after_an_unbroken_spell(monkeypatch):
    timers = []

    def call_later(seconds, action, *arguments):
        timers.append(Mock(seconds=seconds, fire=lambda: action(*arguments)))
        return timers[-1]

    monkeypatch.setattr(router, "Changes", Mock())
    monkeypatch.setattr(router, "Installer", Mock())
    routing = router.Router()
    await routing.add(7, Config(Path(), "smate0", when_down="withdraw"))
    monkeypatch.setattr(
        router, "asyncio", Mock(wraps=asyncio, get_running_loop=lambda: Mock(call_later=call_later))
    )
    device = routing._devices[7]

    for reachable in (True, True, False, True):
        routing.set_reachable(7, reachable)
        assert device.withdrawn
    assert [(timer.seconds, timer.cancel.called) for timer in timers] == [(3, True), (3, False)]
    timers[-1].fire()
    assert not device.withdrawn
    routing.set_reachable(7, False)
    assert device.withdrawn
