"""A start that cannot work gives one message with the remedy, and leaves nothing behind."""

import subprocess

import pytest

from smated.lab import Daemons, Network
from smated.lab.daemons import PORT, SMATED, to_toml
from tests.daemon.support import make_private_mounts, routing, wait_for_log

pytestmark = pytest.mark.root


@pytest.fixture
def hub():
    with Network({}) as network:
        hub = Daemons(network).hub
        hub.config["tunnel"]["routes"] = ["0.0.0.0/0"]
        yield hub


def refusal(daemon, *wrapper, status=1):
    def state():
        return routing(daemon.host), daemon.host.run("ip -brief link"), set(daemon.file.parent.iterdir())

    daemon.file.write_text(to_toml(daemon.config))
    before = state()
    process = daemon.host.spawn(*wrapper, *SMATED, "run", daemon.file, stderr=subprocess.PIPE)
    message = process.communicate(timeout=60)[1]
    assert process.returncode == status, message
    assert "Traceback" not in message
    assert status == 2 or len(message.splitlines()) == 1
    assert state() == before
    return message


def test_a_wrong_file(hub):
    hub.config["tunnel"]["protect"] = 9
    assert "protect" in refusal(hub, status=2)


def test_a_wrong_key_file(hub):
    (hub.file.parent / "tunnel.key").write_text("secret\n")
    assert "smated keygen" in refusal(hub, status=2)


def test_no_privilege(hub):
    assert "CAP_NET_ADMIN" in refusal(hub, "setpriv", "--bounding-set=-net_admin")


def test_no_privilege_for_a_low_port(hub):
    hub.config["tunnel"]["listen"] = "0.0.0.0:443"
    assert "CAP_NET_BIND_SERVICE" in refusal(hub, "setpriv", "--bounding-set=-net_bind_service")


def test_no_tun_driver(hub):
    make_private_mounts(hub.host)
    hub.host.run("mount -t tmpfs empty /dev/net")
    assert "modprobe tun" in refusal(hub)


def test_a_device_name_in_use(hub):
    hub.host.run("ip tuntap add dev smate0 mode tun")
    assert "choose another tunnel.device" in refusal(hub)


def test_a_port_in_use(hub):
    with hub.host.socket() as squatter:
        squatter.bind(("0.0.0.0", PORT))
        assert "change tunnel.listen" in refusal(hub)


def test_an_ipv6_address_with_ipv6_disabled(hub):
    hub.host.sysctl("ipv6/conf/default/disable_ipv6", 1)
    assert "Enable IPv6" in refusal(hub)


def test_a_deleted_device_ends_the_daemon_cleanly(hub):
    before = routing(hub.host)
    hub.start()
    wait_for_log(hub, "runs smate0")
    hub.host.run("ip link del smate0")
    assert hub.process.wait(60) == 1
    assert "device smate0 was deleted" in hub.log()
    assert "Traceback" not in hub.log()
    assert routing(hub.host) == before


def test_root_of_a_user_namespace_is_privilege_enough(hub):
    hub.file.write_text(to_toml(hub.config))
    confined = [
        "unshare",
        "--user",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up; exec "$@"',
        "sh",
    ]
    process = hub.host.spawn(*confined, *SMATED, "run", hub.file, stderr=subprocess.PIPE)
    assert "runs smate0" in process.stderr.readline()
    process.terminate()
    assert "warning" not in process.communicate(timeout=60)[1]
    assert process.returncode == 0
