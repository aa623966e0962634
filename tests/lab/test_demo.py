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


def test_without_privileges_and_in_a_pipe_its_last_picture_tells_the_whole_story(tmp_path):
    demo = start(tmp_path, *UNPRIVILEGED, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    output, _ = demo.communicate(timeout=180)
    assert demo.returncode == 0, output
    assert "\x1b" not in output
    picture = output[output.index("One download") :].splitlines()
    assert len(picture) < 24 and max(map(len, picture)) <= 80
    assert re.search(r"dsl +\S+x+\S+!+\S+\n", output)
    rows = re.findall(r"^  \w[\w ]+?  +(\S+) +([\d,]+) +([\d.]+) MB$", output, re.MULTILINE)
    alone, bare, protected = (int(lost.replace(",", "")) for _, lost, _ in rows)
    assert protected == 0 < bare < alone
    assert [set(chart) == {"."} for chart, _, _ in rows] == [False, False, True]
    assert 0 < int(re.search(r"Parity added (\d+)%", output)[1]) < 90  # coded, and not copied
    assert len(re.findall(r"[1-9][\d.]* [kM]bit/s$", output, re.MULTILINE)) == 2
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
