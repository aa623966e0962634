"""The leak guard on both of its hooks, of which a daemon would try only the one that this kernel allows."""

from contextlib import closing
from ipaddress import ip_network

import pytest

from smated.lab import Network, wait_until
from smated.linux.packets.engine.frames import read_frames
from smated.linux.packets.tun import BATCH_BYTES, Tun
from smated.linux.routing.installer import Installer
from smated.linux.routing.netlink import firewall
from smated.linux.routing.wanted import Plan
from tests.daemon.routers import EVERYTHING, count_clear, send_far
from tests.daemon.support import add_lan, wait_for_answer

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

MANY = ["198.51.100.0/24", "2001:db8:9::/48", *(f"2001:db9:{number:x}::/48" for number in range(4000))]


@pytest.mark.parametrize("hooks", [firewall.HOOKS, firewall.HOOKS[1:]], ids=["best", "older kernels"])
@pytest.mark.parametrize("routes", [EVERYTHING, MANY], ids=["all traffic", "many networks"])
def test_it_drops_only_while_a_route_is_missing(monkeypatch, hooks, routes):
    monkeypatch.setattr(firewall, "HOOKS", hooks)
    with Network({"dsl": None}) as network, closing(network.site.call(Tun, "smate0")) as tun:
        site, lan, clear = network.site, add_lan(network), count_clear(network)
        installer = site.call(Installer)
        installer.netlink.bring_up(tun.index, 1500)
        plan = Plan(host := site.call(installer.netlink.survey), [tun.index])
        plan.carry(tun.index, map(ip_network, routes), (), None)
        site.call(installer.apply, host, plan, {})
        assert installer.refusals == installer.warnings == set()

        def reach_the_router():
            for address in ("192.168.50.1", "fd50::1"):
                wait_for_answer(lan, address)

        reach_the_router()
        send_far(lan)
        frames = []

        def both_have_come():
            frames.extend(read_frames(tun.fileno(), 100, BATCH_BYTES))
            return b"".join(frames).count(b"secret") == 2

        wait_until(both_have_come, "both")
        site.run("ip link set smate0 down")
        send_far(lan)
        reach_the_router()
        assert clear() == 0
        site.call(installer.close, {})
        send_far(lan)
        wait_until(lambda: clear() == 2, "packets in clear once the guard is gone")
