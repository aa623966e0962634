"""The Debian package on fresh systems under systemd, with nothing to download from.

The tests are the chapters of one story, in which the site starts with the released install.sh.
"""

import subprocess

import pytest

from smated import __version__
from smated.cli.main import COMMANDS
from tests.daemon.support import routing, wait_for_tunnel
from tests.deploy.routers import commands, download_wheels, fresh_routers, status

pytestmark = [pytest.mark.root, pytest.mark.programs("systemd-nspawn", "dpkg-deb", "ping", "ps")]

FILES = "cd /etc/smated; sha256sum *"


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
    assert routers.hub.run("dpkg --verify smated; systemd-analyze verify smated@hub.service 2>&1") == ""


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
