"""A fresh Debian system with systemd as process 1, booted in a lab host's network namespace."""

import os
import shlex
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from smated.lab import wait_until
from tests.daemon.support import make_private_mounts

# Those of the kernel's cgroup hierarchies in which systemd keeps its services, by their controllers.
HIERARCHIES = {"": ("/sys/fs/cgroup/unified", "/sys/fs/cgroup"), "name=systemd": ("/sys/fs/cgroup/systemd",)}
POWER_OFF = signal.SIGRTMIN + 4  # as systemd takes it


class Machine:
    def __init__(self, host, command):
        self.host, self._command = host, command
        self._power = ExitStack()

    def switch_on(self):
        nspawn = self._nspawn = self.host.spawn(*self._command, stdout=subprocess.DEVNULL)
        self._power.callback(nspawn.wait, 60)
        self._power.callback(nspawn.kill)
        self._first_process = wait_until(
            lambda: _systemd_under(nspawn), f"{self.host.name}'s systemd to start"
        )
        self._power.callback(os.kill, self._first_process, signal.SIGKILL)
        wait_until(
            lambda: self.run("systemctl is-system-running", check=False) in ("running\n", "degraded\n"),
            f"{self.host.name} to boot",
        )
        self.run("chmod 0666 /dev/net/tun")  # as udev does on a real host

    def cut_power(self):
        self._power.close()

    def reboot(self, while_off=""):
        """The network namespace lives on. The script `while_off` clears what a kernel would forget."""
        os.kill(self._first_process, POWER_OFF)
        self._nspawn.wait(120)
        self._power.pop_all()
        self.host.run(while_off)
        self.switch_on()

    def run(self, script, check=True):
        """As root, in root's home, with nothing of our own environment."""
        enter = ["nsenter", "--all", "--target", str(self._first_process)]
        shell = ["env", "-i", "-C", "/root", "HOME=/root", "sh", "-lec", script]
        return self.host.run(shlex.join([*enter, *shell]), check=check, patience=300)

    def file(self, name):
        return Path(f"/proc/{self._first_process}/root{name}")

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property {name} {unit}").strip()


@contextmanager
def boot(host, debian_root, directory, options):
    """With further `options` for systemd-nspawn. Whatever the machine writes is kept in memory."""
    root, changes = directory / host.name, directory / f"{host.name}-changes"
    make_private_mounts(host)
    host.run(f"""
        mkdir {root} {changes}
        mount -t tmpfs changes {changes}
        mkdir {changes}/upper {changes}/work
        mount -t overlay -o lowerdir={debian_root},upperdir={changes}/upper,workdir={changes}/work root {root}
        mount -t tmpfs locks /run
    """)
    command = ["systemd-nspawn", "--boot", "--register=no", "--keep-unit", "--console=passive"]
    command += ["--directory", root, "--network-namespace-path", f"/proc/{host.id}/ns/net"]
    command += ["--private-network", "--quiet", "--link-journal=no", "--resolv-conf=off", *options]
    with ExitStack() as cleanup:
        groups = cleanup.enter_context(_own_cgroups(f"smated-test-{os.getpid()}-{host.name}"))
        join = "".join(f"echo $$ >{group}/cgroup.procs; " for group in groups)
        machine = Machine(host, ["sh", "-ec", f'{join}exec "$@"', "sh", *command])
        cleanup.callback(machine.cut_power)
        machine.switch_on()
        yield machine


def _systemd_under(nspawn):
    assert nspawn.poll() is None, "systemd-nspawn has ended"
    children = subprocess.run(["ps", "--ppid", str(nspawn.pid), "-o", "comm=,pid="], capture_output=True)
    words = children.stdout.split()
    return words[:1] == [b"systemd"] and int(words[1])


@contextmanager
def _own_cgroups(name):
    """Two containers in one cgroup would each take the other's services for its own."""
    groups = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, ours = line.split(":", 2)
        mounts = [each for each in HIERARCHIES.get(controllers, ()) if Path(each, "cgroup.procs").exists()]
        groups += [Path(f"{mount}{ours}", name) for mount in mounts]
    for group in groups:
        group.mkdir()
    try:
        yield groups
    finally:
        for group in groups:
            wait_until(lambda group=group: _remove(group), f"{group} to empty")


def _remove(group):
    return subprocess.run(["find", group, "-type", "d", "-delete"], capture_output=True).returncode == 0
