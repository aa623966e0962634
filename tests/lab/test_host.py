import subprocess
import sys
from pathlib import Path

import pytest

from smated.lab import Host, LabError, wait_until

pytestmark = pytest.mark.root

OWNER = """
import time
from smated.lab import Host
host = Host("doomed")
print(host.spawn("sleep", 600).pid, flush=True)
time.sleep(600)
"""


def test_a_host_has_only_its_loopback():
    with Host("alone") as host:
        assert host.run("ip -brief link show up").split()[0::4] == ["lo"]


def test_a_failed_command_is_reported_with_its_output():
    with Host("alone") as host, pytest.raises(LabError, match=r"on alone.*nowhere"):
        host.run("ip link set dev nowhere up")


def test_killing_the_owner_ends_what_ran_on_its_hosts():
    with subprocess.Popen([sys.executable, "-c", OWNER], stdout=subprocess.PIPE, text=True) as owner:
        try:
            child = Path("/proc", owner.stdout.readline().strip())
            wait_until(lambda: (child / "comm").read_text() == "sleep\n", "the child to start")
            assert (child / "ns/net").exists()  # which a dead child, even one not yet reaped, has lost
        finally:
            owner.kill()
    assert wait_until(lambda: not (child / "ns/net").exists(), "the child to die")
