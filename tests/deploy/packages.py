"""The packages that `make test-packages` builds, under systemd. `make test` does not collect this file."""

import shutil

import pytest

from smated import __version__
from tests.conftest import LAST_RELEASE, debian_system
from tests.daemon.support import cut, heal, nothing_lost, routing, wait_for_tunnel
from tests.deploy.conftest import CHECKOUT
from tests.deploy.routers import commands, fresh_routers, status

pytestmark = [pytest.mark.root, pytest.mark.programs("systemd-nspawn", "nft", "ping", "ps")]

FILES = "cd /etc/smated; sha256sum *"


def alone_in(folder, pattern):
    """The manual installs from a folder that holds one package."""
    [package] = CHECKOUT.glob(pattern)
    folder.mkdir()
    shutil.copy(package, folder)
    return folder


def outlast_a_cut(routers):
    wait_for_tunnel(routers.network)
    with nothing_lost(routers.network):
        cut(routers.network.routers["dsl"])
    heal(routers.network.routers["dsl"])


def test_debian_13_installs_it_outlasts_a_cut_and_removes_it(tmp_path):
    package = alone_in(tmp_path / "new", f"dist/smated_{__version__}_trixie_*.deb")
    with fresh_routers(debian_system("trixie"), {package: "/root/smated"}) as routers:
        site = routers.site
        routers.follow("install", "The Debian package")
        routers.follow("deployment", "Start a tunnel")
        assert site.run("/usr/lib/smated/bin/python --version").startswith("Python 3.13.")
        assert (status(site)["version"], status(site)["engine"]) == (__version__, "native")
        assert site.run("dpkg --verify smated; systemd-analyze verify smated@site.service 2>&1") == ""
        outlast_a_cut(routers)

        files = site.run(FILES)
        [(_, remove), (_, purge)] = commands("install", "Remove the package")
        site.run(remove)
        assert routing(routers.network.site) == routers.routing_at_first
        assert site.run(FILES) == files
        site.run(purge)
        assert site.run("find /etc /usr /run /var/lib -name 'smated*'; systemctl --failed --no-legend") == ""


def test_debian_12_upgrades_from_the_released_package_one_end_at_a_time(debian_root, tmp_path):
    folders = {
        alone_in(tmp_path / "old", f"build/{LAST_RELEASE}/dist/*.deb"): "/root/released",
        alone_in(tmp_path / "new", f"dist/smated_{__version__}_bookworm_*.deb"): "/root/smated",
    }
    with fresh_routers(debian_root, folders) as routers:
        for machine in (routers.hub, routers.site):
            machine.run("apt-get install -y ./released/*.deb")
        routers.follow("deployment", "Start a tunnel")
        for machine in (routers.hub, routers.site):
            files = machine.run(FILES)
            assert status(machine)["version"] != __version__
            routers.follow("install", "The Debian package", on=[machine])
            outlast_a_cut(routers)
            assert (status(machine)["version"], status(machine)["engine"]) == (__version__, "native")
            assert machine.run(FILES) == files
            assert machine.run("dpkg --verify smated; systemctl --failed --no-legend") == ""
