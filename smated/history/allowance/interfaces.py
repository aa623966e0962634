"""The kernel's count of the IP bytes on an interface."""

import fcntl
import socket
import struct
from functools import cache
from pathlib import Path
from typing import NamedTuple

_COUNTERS = Path("/proc/self/net/dev")  # unlike /sys, it is always of our own network namespace
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_SIOCGIFHWADDR, _ARPHRD_ETHER = 0x8927, 1
_IFREQ = struct.Struct("16sH22x")
_ETHERNET_HEADER_BYTES = 14  # the kernel counts it, and no carrier does


class Reading(NamedTuple):
    interface: str
    life: str  # changes when the counter starts again: at a reboot, or when a modem is replugged
    bytes: int  # in both directions


def read_interface(name: str) -> Reading | None:
    """None while it does not exist."""
    try:
        lines = (line.rpartition(":") for line in _COUNTERS.read_text(errors="replace").splitlines())
        counts = next((list(map(int, rest.split())) for each, _, rest in lines if each.strip() == name), None)
        if not counts:
            return None
        size, packets = counts[0] + counts[8], counts[1] + counts[9]
        life = f"{_boot_id()} {socket.if_nametoindex(name)}"
        return Reading(name, life, size - packets * _header_bytes(name))
    except OSError:
        return None


def _header_bytes(name: str) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        _, hardware = _IFREQ.unpack(fcntl.ioctl(any_socket, _SIOCGIFHWADDR, _IFREQ.pack(name.encode(), 0)))
    return _ETHERNET_HEADER_BYTES if hardware == _ARPHRD_ETHER else 0


@cache
def _boot_id() -> str:
    return _BOOT_ID.read_text().strip()
