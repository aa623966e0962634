import os
import pty
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from smated.lab.daemons import SMATED

pytestmark = pytest.mark.root
# Root with no capabilities still owns /dev/net/tun, and otherwise has an ordinary user's powers. CAP_SETFCAP
# is what the kernel asks of anyone who maps user 0 into a user namespace.
UNPRIVILEGED = ("setpriv", "--bounding-set=-all,+setfcap", "--inh-caps=-all")


def start(tmp_path, *wrapper, **options):
    environment = {**os.environ, "TMPDIR": str(tmp_path), "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    return subprocess.Popen([*wrapper, *SMATED, "demo"], env=environment, text=True, **options)


def leftovers(tmp_path):
    found = list(tmp_path.iterdir())
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"TMPDIR={tmp_path}\0".encode() in environment.read_bytes():
                found.append(environment.parent)
    return found


def counts(name, output):
    row = re.search(rf"^  {name} +([\d,]+) +([\d,]+)$", output, re.MULTILINE)
    return [int(count.replace(",", "")) for count in row.groups()]


def test_without_privileges_it_loses_nothing_where_the_bare_tunnel_does(tmp_path):
    demo = start(tmp_path, *UNPRIVILEGED, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    output, _ = demo.communicate(timeout=180)
    assert demo.returncode == 0, output
    assert "\x1b" not in output
    assert min(counts("sent", output)) > 1000
    assert counts("repaired", output)[0] > 0
    healthy = re.search(r"data\+parity a second: (.*)", output)[1]
    data, parity = (sum(map(int, each)) for each in zip(*re.findall(r"(\d+)\+(\d+)", healthy), strict=True))
    assert data > 1.3 * parity > 0  # coded, where copies would be one to one
    protected, bare = counts("lost", output)
    assert protected == 0 < bare
    assert leftovers(tmp_path) == []


def test_on_a_terminal_it_redraws_and_ctrl_c_leaves_nothing(tmp_path):
    screen, terminal = pty.openpty()
    demo = start(tmp_path, "env", "--default-signal=INT", stdout=terminal, stderr=subprocess.PIPE)
    os.close(terminal)
    with open(screen, encoding="utf-8", errors="replace") as lines:
        assert any("\x1b[J" in line for line in lines)
        assert leftovers(tmp_path)
        demo.send_signal(signal.SIGINT)
        _, errors = demo.communicate(timeout=60)
    assert (demo.returncode, errors) == (128 + signal.SIGINT, "")
    assert leftovers(tmp_path) == []


def test_a_missing_tun_device_is_explained(tmp_path):
    without_tun = ("unshare", "--mount", "sh", "-ec", 'mount -t tmpfs none /dev/net; exec "$@"', "sh")
    demo = start(tmp_path, *without_tun, stderr=subprocess.PIPE)
    _, errors = demo.communicate(timeout=60)
    assert demo.returncode == 1
    assert re.fullmatch(r"smated: there is no TUN device; .*modprobe tun.*\n", errors)
