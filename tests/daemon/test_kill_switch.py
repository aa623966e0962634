"""With when_stopped = "drop", the LAN's packets never leave in clear, and nobody is locked out."""

import shlex
import signal

import pytest

from smated.lab import Stream, wait_until
from smated.lab.daemons import SMATED
from tests.daemon.routers import EVERYTHING, FAR, FAR_V6, carrying, count_clear, send_far
from tests.daemon.support import add_lan, reload, routing, wait_for_answer, wait_for_log

pytestmark = [pytest.mark.root, pytest.mark.programs("nft", "ping")]

SOME = ["198.51.100.0/24", "2001:db8:9::/48", "172.16.0.0/12"]
WIDER = "ip route add 198.51.0.0/16 via 10.1.1.1; ip route add 2001:db8::/40 via fd01:1::1"
LATE_RULE = "ip -4 rule add from 192.0.2.1 table 7; ip -6 rule add from 2001:db8:7::1 table 7"
BYPASS = "ip -4 rule {0} from 192.168.50.2 lookup main; ip -6 rule {0} from fd50::2 lookup main"


def guarded(network, routes):
    daemons = carrying(network, routes)
    daemons.site.config["tunnel"]["when_stopped"] = "drop"
    return daemons


def guard(daemon, *options):
    return daemon.host.run(shlex.join([*SMATED, "guard", *options, str(daemon.file)]) + " 2>&1")


@pytest.mark.parametrize(
    ("routes", "set_up"),
    [(EVERYTHING, ""), (EVERYTHING, LATE_RULE), (SOME, WIDER), (EVERYTHING + SOME, WIDER)],
    ids=["all traffic", "behind the operator's rules", "some networks", "both"],
)
def test_nothing_leaves_in_clear_through_a_crash_and_a_stop(network, routes, set_up):
    site, lan, clear = network.site, add_lan(network), count_clear(network)
    site.run(set_up)
    before = routing(site)
    with guarded(network, routes) as daemons, Stream(lan, network.hub, FAR, linger=0):
        for how in (signal.SIGKILL, signal.SIGTERM):
            for address in (FAR, FAR_V6):
                wait_for_answer(lan, address)
            daemons.site.stop(how)
            site.run("nft flush ruleset")
            send_far(lan)
            if how == signal.SIGKILL:
                daemons.site.start()
    assert clear() == 0

    send_far(site)
    wait_until(lambda: clear() == 2, "the router's own packets")
    site.run(BYPASS.format("add"))
    send_far(lan)
    wait_until(lambda: clear() == 4, "the packets of a host that the operator lets out")
    site.run(BYPASS.format("del"))
    site.sysctl("ipv4/conf/all/rp_filter", 1)
    wait_for_answer(network.hub, "10.1.1.2")
    for address in ("192.168.50.1", "fd50::1"):
        wait_for_answer(lan, address)
    assert "dev lan0" in site.run("ip route get 192.168.50.2 from 10.1.1.1 iif dsl")

    guard(daemons.site, "--off")
    assert routing(site) == before


def test_it_is_put_up_from_the_last_good_file_and_ends_with_a_reload(network):
    site, lan, clear = network.site, add_lan(network), count_clear(network)
    before = routing(site)
    with guarded(network, EVERYTHING) as daemons:
        daemons.site.config["tunnel"]["routes"] = SOME
        reload(daemons.site)
        daemons.site.stop()
        up = routing(site)
        site.run("for ip in 'ip -4' 'ip -6'; do while $ip rule del iif lo 2>/dev/null; do :; done; done")
        daemons.site.file.write_text("[tunnel")
        assert "last good settings" in guard(daemons.site)
        finding = site.run(f"{shlex.join(SMATED)} doctor {daemons.site.file}", check=False)
        assert "FAIL  kill switch: drops what this host would forward to 172.16.0.0/12, 198.51" in finding
        send_far(lan)
        assert (clear(), routing(site)) == (0, up)

        daemons.site.start()
        wait_for_answer(lan, FAR)
        daemons.site.config["tunnel"]["when_stopped"] = "release"
        reload(daemons.site)
    assert routing(site) == before
    daemons.site.file.write_text("[tunnel")
    assert "status 2" in site.run(f"{shlex.join(SMATED)} guard {daemons.site.file} || echo status $?")
    assert routing(site) == before


def test_withdrawn_routes_take_the_uplinks_only_while_the_daemon_runs(network):
    lan, clear = add_lan(network), count_clear(network)
    daemons = guarded(network, EVERYTHING)
    daemons.site.config["tunnel"]["when_down"] = "withdraw"
    daemons.site.start()
    wait_for_log(daemons.site, "runs smate0")
    send_far(lan)
    wait_until(lambda: clear() == 2, "packets to take the plain uplinks")
    daemons.site.stop()
    send_far(lan)
    assert clear() == 2
    guard(daemons.site, "--off")


def test_the_switches_of_two_files_stand_apart_and_let_a_running_tunnel_carry(network):
    site, lan, clear = network.site, add_lan(network), count_clear(network)
    site.run(WIDER)
    with guarded(network, EVERYTHING) as daemons:
        other = daemons.site.file.with_name("other.toml")
        other.write_text(daemons.site.file.read_text().replace('"0.0.0.0/0", "::/0"', str(SOME)[1:-1]))
        site.run(f"{shlex.join(SMATED)} guard {other}")
        site.run(WIDER.replace("add", "del"))
        for address in (FAR, FAR_V6):
            wait_for_answer(lan, address)
    site.run(WIDER)
    send_far(lan)
    guard(daemons.site, "--off")
    send_far(lan)
    assert clear() == 0
    site.run(f"{shlex.join(SMATED)} guard --off {other}")
    send_far(lan)
    wait_until(lambda: clear() == 2, "packets in clear once both are gone")
