import re
import subprocess

import pytest

from smated.cli.main import main
from smated.config.render import to_toml
from smated.lab import Network
from smated.lab.daemons import SMATED
from smated.lab.host import PATIENCE
from tests.daemon.support import add_lan

FINDING = r"^(\w+) +([^:\n]+): (.*(?:\n +.*)*)"


@pytest.fixture(scope="module")
def router():
    """A site with the uplinks dsl and lte, the LAN 192.168.50.0/24 on lan0, and a bridge of Docker's."""
    with Network({"dsl": None, "lte": None}) as network:
        add_lan(network)
        network.site.run("ip link add docker0 up type bridge; ip address add 172.17.0.1/16 dev docker0")
        yield network.site


@pytest.fixture
def smated():
    """Runs the command line in a process of its own, on a lab host if one is given."""

    def run(*words, host=None, prefix=(), **options):
        command = [*prefix, *SMATED, *map(str, words)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
        process = host.spawn(*command, **options) if host else subprocess.Popen(command, **options)
        output, errors = process.communicate(timeout=PATIENCE)
        assert "Traceback" not in errors, errors
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    return run


@pytest.fixture
def doctor(capsys):
    """Its exit status, and its findings as in {"FAIL daemon": "not running ..."}. Writes the file."""

    def run(daemon):
        daemon.file.write_text(to_toml(daemon.config))
        status = daemon.host.call(main, ["doctor", str(daemon.file)])
        found = {}
        for verdict, subject, text in re.findall(FINDING, capsys.readouterr().out, re.MULTILINE):
            found[f"{verdict} {subject}"] = f"{found.get(f'{verdict} {subject}', '')}\n{text}".lstrip()
        return status, found

    return run
