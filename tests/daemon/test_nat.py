"""With nat = true, a hub masquerades for its site."""

import shlex
import signal
import socket

import pytest

from smated.lab import wait_until
from smated.lab.daemons import SMATED
from tests.daemon.routers import EVERYTHING, carrying
from tests.daemon.support import add_lan, reload, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

# The server's address, and the hub's beside it.
ENDS = {socket.AF_INET: ("192.0.2.80", "192.0.2.1"), socket.AF_INET6: ("2001:db8:80::80", "2001:db8:80::1")}
THEIRS = "table inet theirs { chain out { type nat hook postrouting priority srcnat; }; }"


def add_server(network):
    """It has no route to the site."""
    server = network.add_host("server")
    network.hub.join("internet", server, "eth0")
    for (far, near), length in zip(ENDS.values(), (24, 64), strict=True):
        server.run(f"ip address add {far}/{length} dev eth0")
        network.hub.run(f"ip address add {near}/{length} dev internet")
    return server


def test_connections_outlive_a_reload_a_restart_and_a_crash(network):
    hub, lan, server = network.hub, add_lan(network), add_server(network)
    hub.sysctl("ipv4/ip_forward", 1)
    hub.sysctl("ipv6/conf/all/forwarding", 1)
    daemons = carrying(network, EVERYTHING)
    daemons.hub.config["tunnel"]["nat"] = True
    flows = []

    def answer_each_flow():
        """Only what the hub remembers of a flow can bring the server's datagram to the LAN."""
        wait_for_answer(lan, ENDS[socket.AF_INET][0])
        for client, listener, seen in flows:
            listener.sendto(b"answer", seen)
            assert client.recv(100) == b"answer"

    with daemons:
        for family, (far, near) in ENDS.items():
            wait_for_answer(lan, far)
            client, listener = lan.socket(family), server.socket(family)
            client.settimeout(10)
            listener.bind((far, 9))
            client.sendto(b"question", (far, 9))
            flows.append((client, listener, listener.recvfrom(100)[1]))
            assert flows[-1][2][0] == near
        reload(daemons.hub)
        answer_each_flow()
        for how in (signal.SIGTERM, signal.SIGKILL):
            daemons.hub.stop(how)
            daemons.hub.start()
            answer_each_flow()

        hub.run(f"nft 'flush ruleset; {THEIRS}'")
        wait_for_log(daemons.hub, "removed the table for nat")
        wait_for_answer(lan, ENDS[socket.AF_INET6][0])
        daemons.hub.config["tunnel"]["nat"] = False
        reload(daemons.hub)
        wait_until(lambda: "smated_nat" not in hub.run("nft list tables"), "the table to go")
        daemons.hub.config["tunnel"]["nat"] = True
        reload(daemons.hub)
    for client, listener, _ in flows:
        client.close()
        listener.close()
    assert 'iifname { "smate0" }' in hub.run("nft list ruleset")
    hub.run(shlex.join([*SMATED, "guard", "--off", str(daemons.hub.file)]))
    assert hub.run("nft list tables") == "table inet theirs\n"
