"""The shell commands that `init`, `add-site` and `join` leave to the operator."""

import os
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

from smated.cli import sysctl
from smated.cli.control import UNIT_DIRECTORY
from smated.core.settings import Network

SUDO = "sudo " if os.geteuid() or "SUDO_USER" in os.environ else ""  # where root logs in, there may be none
FORWARD = (
    f"echo net.ipv4.ip_forward=1 | {SUDO}tee -a {sysctl.OUR_FILE}",
    f"{SUDO}systemctl restart systemd-sysctl",
)


def show(steps: Iterable[str]) -> None:
    print("\nNext:")
    for number, step in enumerate(steps, 1):
        print(f"{number}. {step}")


def commands(*lines: str) -> str:
    return "".join(f"\n     {line}" for line in lines)


def start(file: Path, key: Path) -> list[str]:
    install = f"{SUDO}install -m 600 {shlex.join([str(file), str(key)])} {UNIT_DIRECTORY}/"
    enable = f"{SUDO}systemctl enable --now smated@{file.stem}"
    return [enable] if file.parent == UNIT_DIRECTORY else [install, enable]


def forwarding_here(networks: Sequence[Network]) -> Sequence[str]:
    """Nothing if this host forwards them already, and will after a reboot. IPv6 is left to `doctor`."""
    name = sysctl.FORWARDING[4]
    is_done = sysctl.read(name) and sysctl.is_set_at_boot(name)
    return FORWARD if not is_done and any(each.version == 4 for each in networks) else ()
