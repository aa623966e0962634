"""A hub and its sites as fresh systems, on which the manual's commands run word for word."""

import json
import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from operator import methodcaller
from pathlib import Path

from smated.lab import HUB_ADDRESS, Network
from tests.daemon.support import routing
from tests.deploy.machine import boot

DOCS = Path(__file__).parents[2] / "docs"

# The machines have no SSH. These stand in for it, and reach the hub's /etc/smated through a shared mount.
STAND_INS = {
    "scp": 'cp $(echo "$@" | sed "s|root@hub.example.net:|/hub|g")',
    "ssh": '"$2" "$3" "$4" "/hub$5"',
}


def commands(page, heading):
    """The blocks under a heading that begin with "# On PLACE", as pairs of place and script."""
    text = (DOCS / f"{page}.md").read_text().partition(f"# {heading}\n")[2]
    section = re.split(r"^##+ ", text, flags=re.MULTILINE)[0]
    blocks = re.findall(r"```sh\n# On (.*?)\n(.*?)```", section, re.DOTALL)
    assert blocks, f"{page}.md has no commands under {heading!r}"
    return blocks


def download_wheels(checkout, debian_root, folder):
    """What pip would download to install that checkout on that system."""
    project = tomllib.loads((checkout / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    version = (debian_root / "usr/bin/python3").readlink().name.removeprefix("python")
    download = ["download", "--quiet", "--only-binary=:all:", "--python-version", version, "--dest", folder]
    subprocess.run([sys.executable, "-m", "pip", *download, *needs], check=True)
    return folder


def status(machine):
    """Of its only tunnel."""
    [tunnel] = json.loads(machine.run("smated status --json"))
    return tunnel


class Routers:
    def __init__(self, network, hub, site, second_site=None):
        self.network = network
        self.hub, self.site, self.second_site = hub, site, second_site
        self.routing_at_first = routing(network.site)

    def follow(self, page, heading, on=None, paste=None):
        """Run the commands under a heading of a page, each where its first line says.

        `paste` is what the reader gives to `smated join`: a function of all that was printed so far.
        """
        places = {
            "both": on or [self.hub, self.site],
            "the hub": [self.hub],
            "the site": [self.site],
            "the second site": [self.second_site],
        }
        printed = []
        for place, script in commands(page, heading):
            if script.startswith("smated join"):
                script = f"exec <<'END'\n{paste(''.join(printed))}\nEND\n{script}"
            with ThreadPoolExecutor() as together:
                printed += together.map(methodcaller("run", f"cd smated\n{script}"), places[place])
        return "".join(printed)


@contextmanager
def fresh_routers(debian_root, folders, second_site=False):
    """Each machine can read these `folders` of ours, at the places that they map to."""
    with Network(dict.fromkeys(("dsl", "lte"))) as network, ExitStack() as running:
        hosts = [network.hub, network.site, *([_add_second_site(network)] if second_site else [])]
        hubs_files = network.directory / "hubs-files"
        hubs_files.mkdir()
        machines = []
        for host in hosts:
            mounts = [f"--bind-ro={ours}:{theirs}" for ours, theirs in folders.items()]
            mounts.append(f"--bind={hubs_files}:{'' if host is network.hub else '/hub'}/etc/smated")
            machines.append(running.enter_context(boot(host, debian_root, network.directory, mounts)))
            _isolate(machines[-1])
        yield Routers(network, *machines)
        for machine in machines:
            journal = machine.run("journalctl")
            print(journal)  # pytest shows it if the last test failed
            assert "Traceback" not in journal


def _add_second_site(network):
    second = network.add_host("shop")
    second.join("wan", network.hub, "shop")
    second.run("ip address add 10.3.0.2/24 dev wan; ip route add default via 10.3.0.1")
    network.hub.run("ip address add 10.3.0.1/24 dev shop")
    return second


def _isolate(machine):
    """Give a machine what it would otherwise get from the Internet."""
    machine.file("/etc/hosts").write_text(f"{HUB_ADDRESS} hub.example.net\n")
    machine.file("/etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    machine.run("rm /var/lib/apt/lists/*_*")  # apt can reach none of it, and would read it all at each run
    for name, script in STAND_INS.items():
        machine.file(f"/usr/bin/{name}").write_text(f"#!/bin/sh\n{script}\n")
        machine.file(f"/usr/bin/{name}").chmod(0o755)
