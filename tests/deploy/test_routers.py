"""The manual's commands, run word for word on fresh systems, and the unit under their systemd.

The tests are the chapters of one story, and share its machines in order.
"""

import re

import pytest

from smated.lab import wait_until
from tests.daemon.support import (
    cut,
    heal,
    nothing_lost,
    routing,
    wait_for_answer,
    wait_for_tunnel,
)
from tests.deploy.routers import fresh_routers

pytestmark = [pytest.mark.root, pytest.mark.programs("systemd-nspawn", "git", "nft", "ping", "ps")]

HOME_PYTHON = "/root/.pyenv/bin/python3"
UNIT = "smated@site"
A_RUST_THAT_FAILS = """
    printf '#!/bin/sh\\n[ "$1" = --version ] && echo cargo 1.99.0\\n' >/usr/local/bin/cargo
    chmod +x /usr/local/bin/cargo; ln -s /bin/false /usr/local/bin/cc
"""


@pytest.fixture(scope="module")
def routers(debian_root, debian_wheels, clone):
    with fresh_routers(
        debian_root, {clone: "/root/smated", debian_wheels: "/wheels"}, second_site=True
    ) as routers:
        yield routers


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        (f"PYTHON={HOME_PYTHON}", "is in a home or temporary folder"),
        ("PIP_FIND_LINKS=/root/pure", "apt-get install build-essential"),
    ],
    ids=["a Python in a home folder", "no wheels for this processor"],
)
def test_an_install_that_cannot_work_says_why_and_changes_nothing(routers, setting, advice):
    site, listing = routers.site, "find /etc /opt /usr/local /var/tmp; cat /etc/passwd"
    site.run(f"install -D /usr/bin/python3 {HOME_PYTHON}; mkdir -p pure; cp /wheels/*-none-any.whl pure")
    before = site.run(listing)
    assert advice in site.run(f"! {setting} smated/install.sh 2>&1")
    assert site.run(listing) == before


def test_installing_and_starting_gives_a_tunnel(routers):
    routers.site.run(f"install -D /usr/bin/python3 {HOME_PYTHON}")
    routers.site.file("/root/.profile").write_text(f"PATH=$(dirname {HOME_PYTHON}):$PATH\n")
    routers.hub.run(A_RUST_THAT_FAILS)
    installed = routers.follow(
        "install", "From a checkout", on=[routers.hub, routers.site, routers.second_site]
    )
    assert installed.count("Installed smated") == installed.count("Going on without it") == 3
    assert installed.count("The compiled engine could not be built") == 1
    assert installed.count("so /usr/bin/python3 is used") == 1
    printed = routers.follow("deployment", "Start a tunnel")
    assert "dsl" in printed and "lte" in printed
    wait_for_tunnel(routers.network)


def test_the_service_is_unprivileged_and_confined(routers):
    site = routers.site
    status = site.file(f"/proc/{site.show(UNIT, 'MainPID')}/status").read_text()
    assert not re.search(r"Uid:\s+0\b", status)
    assert re.search(r"CapEff:\s+0+1400\n", status)  # CAP_NET_ADMIN and CAP_NET_BIND_SERVICE
    score = re.search(r"exposure level for \S+ (\d+\.\d)", site.run(f"systemd-analyze security {UNIT}"))
    print(f"exposure: {score[1]}")
    assert float(score[1]) <= 3.0
    assert site.run(f"systemd-analyze verify {UNIT}.service 2>&1") == ""


def test_reloads_replace_the_key_and_refuse_a_broken_file_without_loss(routers):
    site, file = routers.site, routers.site.file("/etc/smated/site.toml")
    process, old_key, good = (
        site.show(UNIT, "MainPID"),
        site.run("cat /etc/smated/tunnel.key"),
        file.read_text(),
    )
    site.run("cd /etc/smated; install -m 600 tunnel.key new; mv new tunnel.key")  # now root's alone
    with nothing_lost(routers.network):
        routers.follow("deployment", "Replace the key")
        file.write_text(good.replace("routes", "ruotes"))
        assert "failed" in site.run(f"! systemctl reload {UNIT} 2>&1")
        file.write_text(good)
    assert site.run("cat /etc/smated/tunnel.key") == routers.hub.run("cat /etc/smated/tunnel.key") != old_key
    assert site.show(UNIT, "MainPID") == process
    wait_until(lambda: "did you mean" in site.run(f"journalctl --unit {UNIT}"), "the journal to say why")
    assert "not reloaded" not in site.run(f"journalctl --unit {UNIT}")


def test_the_watchdog_is_fed(routers):
    fed = routers.site.show(UNIT, "WatchdogTimestampMonotonic")
    wait_until(lambda: routers.site.show(UNIT, "WatchdogTimestampMonotonic") != fed, "the next feeding")
    assert routers.site.show(UNIT, "NRestarts") == "0"


@pytest.mark.parametrize(("how", "result"), [("KILL", "signal"), ("STOP", "watchdog")])
def test_a_crashed_or_hung_daemon_is_restarted(routers, how, result):
    site = routers.site
    process = site.show(UNIT, "MainPID")
    site.run(f"kill -{how} {process}")
    wait_until(lambda: site.show(UNIT, "MainPID") not in (process, "0"), "a new process")
    wait_for_tunnel(routers.network)
    assert f"Failed with result '{result}'" in site.run(f"journalctl --unit {UNIT}")


def test_a_link_that_blocks_udp_falls_back_to_port_443(routers):
    routers.follow("deployment", "Fall back to TCP")
    lte = routers.network.routers["lte"]
    cut(lte)
    wait_until(lambda: ":443 over TCP" in routers.site.run("smated status"), "the path to be on TCP")
    wait_until(lambda: "over TCP" in routers.hub.run("smated status"), "the hub to follow")
    heal(lte)
    wait_for_tunnel(routers.network)


def test_a_second_site_joins_the_hub(routers):
    routers.follow("hubs", "From one site to many")
    wait_for_answer(routers.second_site.host, "10.99.1.2", "-I smate0")
    wait_for_tunnel(routers.network)


def test_a_third_site_is_added_without_loss(routers):
    with nothing_lost(routers.network):
        printed = routers.follow("hubs", "Add, change and remove sites")
        wait_until(lambda: "hub: 2 of 3 sites up" in routers.hub.run("smated status"), "the third site")
    assert "smate1 (hub, for shop): up" in printed


def test_an_upgrade_replaces_the_program(routers):
    [installed] = routers.site.file("/opt/smated/lib").glob("*/site-packages/smated/daemon.py")
    installed.write_text("raise SystemExit('the old release')")
    routers.follow("install", "Upgrade")
    wait_for_tunnel(routers.network)


def test_removal_stops_cleanly_and_leaves_routing_as_it_was(routers):
    routers.follow("install", "Remove")
    assert routers.site.run("systemctl --failed --no-legend; find /run/smated -type s") == ""
    assert (
        routers.site.run("command -v smated; systemctl list-units 'smated@*' --no-legend", check=False) == ""
    )
    assert routing(routers.network.site) == routers.routing_at_first
