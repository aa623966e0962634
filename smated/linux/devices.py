"""Makes and removes a daemon's TUN devices, so that a thousand go about as quickly as one.

The kernel removes a dead process's devices one by one, and the process lingers until the last has gone. So a
large hub's devices are persistent, and a caretaker deletes them all at once if the daemon dies. It is a shell
that waits for a pipe to close, and then runs `caretaker`. Should it die too, the next start deletes them.
"""

import fcntl
import os
import subprocess
import sys
from collections.abc import Collection, Iterable
from contextlib import suppress

from smated.errors import UserError
from smated.linux.packets.tun import Tun
from smated.linux.routing.netlink.removal import delete_devices

TUNSETPERSIST = 0x400454CB  # from <linux/if_tun.h>
FEW_DEVICES = 16  # the kernel removes so many about as soon as the caretaker would


def create(names: Iterable[str]) -> list[Tun | UserError]:
    """In one call, since on a busy host each change of thread costs more than a device. It blocks."""
    created: list[Tun | UserError] = []
    for name in names:
        try:
            created.append(Tun(name))
        except UserError as error:
            created.append(error)
    return created


def remove(tuns: Collection[Tun]) -> None:
    """It blocks."""
    with suppress(OSError):  # closing removes them too, only slowly
        delete_devices([tun.index for tun in tuns])
    for tun in tuns:
        _set_persistent(tun, False)
        tun.close()


class Caretaker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def take_charge(self, tuns: Collection[Tun]) -> None:
        """Of all the daemon's devices, once they are in the tunnels' group. Without a shell, of none."""
        if len(tuns) > FEW_DEVICES and not self._process:
            with suppress(OSError):
                self._process = _start_caretaker()
        if self._process:
            for tun in tuns:
                _set_persistent(tun, True)

    def dismiss(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()


def _start_caretaker() -> subprocess.Popen[bytes]:
    """It ignores the signals that stop the daemon, which systemd sends to all that a crash leaves."""
    wait = ["/bin/sh", "-c", "trap '' HUP INT TERM; read -r _; exec \"$@\"", "smated-caretaker"]
    clear_up = [sys.executable, "-P", "-m", "smated.linux.caretaker", str(os.getpid())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen([*wait, *clear_up], stdin=subprocess.PIPE, env=environment)


def _set_persistent(tun: Tun, persistent: bool) -> None:
    with suppress(OSError):  # it has been deleted
        fcntl.ioctl(tun, TUNSETPERSIST, persistent)
