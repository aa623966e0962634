"""The Debian package on fresh systems under systemd, with nothing to download from.

The tests are the chapters of one story, in which the site starts with the released install.sh.
"""

import subprocess

import pytest

from smated import __version__
from smated.cli.main import COMMANDS
from smated.lab import Stream, wait_until
from tests.daemon.routers import FAR, add_far_host, count_clear, send_far
from tests.daemon.support import add_lan, routing, wait_for_tunnel
from tests.deploy.routers import commands, download_wheels, fresh_routers, status

pytestmark = [pytest.mark.root, pytest.mark.programs("systemd-nspawn", "dpkg-deb", "nft", "ping", "ps")]

FILES = "cd /etc/smated; sha256sum *"
SITE_FILE = "/etc/smated/site.toml"
DOCTOR = f"smated doctor {SITE_FILE}"
FORGET = """
    sysctl -w net.ipv4.conf.lan0.forwarding=0
    for ip in 'ip -4' 'ip -6'; do
        while $ip rule del iif lo; do :; done
        $ip route flush table all type blackhole
    done
"""
# Stands in for a network manager: from when it has run, the LAN's packets can leave.
UPLINKS_UNIT = """
[Unit]
DefaultDependencies=no
After=network-pre.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'echo 1 >/proc/sys/net/ipv4/conf/lan0/forwarding'
[Install]
WantedBy=multi-user.target
"""
# systemd-networkd removes foreign rules and routes whenever it configures a link.
REPLUG = """
    mkdir -p /run/systemd/network
    printf '[Match]\\nName=modem\\n[Network]\\nAddress=10.7.0.2/24' >/run/systemd/network/modem.network
    networkctl reload; ip route add blackhole 192.0.2.0/24; ip link add modem type veth; ip link set veth0 up
    /lib/systemd/systemd-networkd-wait-online -i modem --timeout 60
    [ -z "$(ip route show 192.0.2.0/24)" ]; ip link del modem
"""


@pytest.fixture(scope="module")
def routers(debian_root, deb, released_tree, tmp_path_factory):
    wheels = download_wheels(released_tree, debian_root, tmp_path_factory.mktemp("released-wheels"))
    folders = {deb.parent: "/root/smated", released_tree: "/root/released", wheels: "/wheels"}
    with fresh_routers(debian_root, folders) as routers:
        yield routers


def test_a_fresh_system_gets_a_tunnel_with_the_compiled_engine(routers):
    routers.hub.file("/etc/pip.conf").write_text("[global]\nno-index = true\n")
    routers.follow("install", "The Debian package", on=[routers.hub])
    routers.site.run("released/install.sh")
    routers.follow("deployment", "Start a tunnel")
    assert (status(routers.hub)["version"], status(routers.hub)["engine"]) == (__version__, "native")
    assert (
        routers.hub.run(
            "dpkg --verify smated; systemd-analyze verify smated@hub.service smated-guard@hub.service 2>&1"
        )
        == ""
    )


def test_the_man_page_completions_and_examples_are_there(routers):
    hub = routers.hub
    page = hub.run("zcat /usr/share/man/man1/smated.1.gz")
    assert all(f"smated {command}" in page.replace("\\-", "-") for command in COMMANDS)

    def complete(*words):
        return hub.run(f"""bash -c '. /usr/share/bash-completion/completions/smated
            COMP_WORDS=(smated {" ".join(words)}); COMP_CWORD={len(words)}
            $(complete -p smated | sed "s/.*-F //; s/ .*//"); echo "${{COMPREPLY[@]}}"'""").split()

    assert complete("sta") == ["status"]
    assert complete("status", "--w") == ["--watch"]
    assert complete("check", "/etc/smated/hu") == ["/etc/smated/hub.toml"]
    assert "[[path]]" in hub.run("cat /usr/share/doc/smated/examples/site.toml")


def test_it_takes_over_from_the_released_installer(routers):
    site = routers.site
    files = site.run(FILES)
    assert status(site)["version"] != __version__
    routers.follow("install", "The Debian package", on=[site])
    wait_for_tunnel(routers.network)
    assert status(site)["version"] == __version__
    assert site.run("command -v smated") == "/usr/bin/smated\n"
    assert site.run("find /opt /usr/local -name 'smated*'; find /etc/systemd -xtype l -name 'smated*'") == ""
    assert site.show("smated@site", "FragmentPath").endswith("/lib/systemd/system/smated@.service")
    assert site.run("systemctl is-enabled smated@site") == "enabled\n"
    assert site.run(FILES) == files


def test_after_an_upgrade_the_tunnel_returns_by_itself(routers, deb, tmp_path):
    script = f"""
        dpkg-deb --raw-extract {deb} tree
        sed -i '/^Version/s/$/.1/' tree/DEBIAN/control
        sed -i '/^__version__/s/"$/.1"/' tree/usr/lib/smated/lib/*/site-packages/smated/__init__.py
        dpkg-deb -Znone --build tree {routers.hub.file("/root/next.deb")}
    """
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True)
    files = routers.hub.run(FILES)
    routers.hub.run("apt-get install -y ./next.deb")
    wait_for_tunnel(routers.network)
    assert status(routers.hub)["version"] == f"{__version__}.1"
    assert routers.hub.run(FILES) == files


def test_the_kill_switch_holds_through_a_crash_a_restart_and_a_boot_with_a_wrong_file(routers):
    site, network = routers.site, routers.network
    lan, clear = add_lan(network), count_clear(network)
    add_far_host(network.hub)
    good = site.run(f"cat {SITE_FILE}")
    site.run(f"""
        sed -i 's|^routes = .*|routes = ["0.0.0.0/0", "::/0"]\\nwhen_stopped = "drop"|' {SITE_FILE}
        systemctl reload smated@site
    """)
    wait_until(lambda: "OK    kill switch" in site.run(DOCTOR, check=False), "the kill switch")
    with Stream(lan, network.hub, FAR, linger=0):
        process = site.show("smated@site", "MainPID")
        site.run(f"kill -KILL {process}")
        wait_until(lambda: site.show("smated@site", "MainPID") not in (process, "0"), "a new process")
        site.run("systemctl restart smated@site")
    assert clear() == 0

    site.file("/etc/systemd/system/uplinks.service").write_text(UPLINKS_UNIT)
    site.run(f"systemctl enable uplinks; echo '[tunnel' >{SITE_FILE}")
    with Stream(lan, network.hub, FAR, linger=0):
        site.reboot(while_off=FORGET)
        site.run(f"systemctl is-active uplinks; systemctl start systemd-networkd {REPLUG}")
        send_far(lan)
    assert clear() == 0
    assert "FAIL  kill switch: drops what this host would forward to 0.0.0.0/0" in site.run(
        DOCTOR, check=False
    )

    site.file(SITE_FILE).write_text(
        good.replace("routes = []", 'routes = ["0.0.0.0/0"]\nwhen_stopped = "drop"')
    )
    site.run("systemctl stop 'systemd-networkd*'; systemctl restart smated@site")
    wait_for_tunnel(network)
    network.site.run("ip link del lan0")


def test_removal_stops_the_tunnel_and_keeps_its_files_for_the_next_install(routers):
    site = routers.site
    files = site.run(FILES)
    [(_, remove), _] = commands("install", "Remove the package")
    site.run(remove)
    assert site.run("find /usr /run -name 'smated*' ! -path /run/smated; find /run/smated -type s") == ""
    assert routing(routers.network.site) == routers.routing_at_first
    assert site.run(FILES) == files
    routers.follow("install", "The Debian package", on=[site])
    wait_for_tunnel(routers.network)


def test_a_purge_leaves_only_the_user(routers):
    site = routers.site
    [_, (_, purge)] = commands("install", "Remove the package")
    site.run(purge)
    assert site.run("find /etc /usr /run /var/lib -name 'smated*'; systemctl --failed --no-legend") == ""
    assert routing(routers.network.site) == routers.routing_at_first
