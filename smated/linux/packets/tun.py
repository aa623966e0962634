"""The TUN device. Every frame read or written starts with a little-endian virtio_net_hdr."""

import contextlib
import errno
import fcntl
import logging
import os
import resource
import socket
import struct

from smated.core.engine import Batch
from smated.errors import UserError
from smated.linux.packets.engine import write_frames

log = logging.getLogger(__name__)

CLONE_DEVICE = "/dev/net/tun"

# From <linux/if_tun.h>.
TUNSETIFF = 0x400454CA
TUNSETOFFLOAD = 0x400454D0
TUNSETVNETLE = 0x400454DC
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR, IFF_TUN_EXCL = 0x0001, 0x1000, 0x4000, 0x8000
TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6, TUN_F_TSO_ECN = 0x01, 0x02, 0x04, 0x08

# One read takes at most this much, so that a busy device leaves time for the sockets.
BATCH_BYTES = 1 << 20
SPARE_DESCRIPTORS = 24  # that devices leave for routing, the monitor and the next reload
_NO_FILES = "too many files are open. Raise the limit (LimitNOFILE in the unit, or ulimit -n)."


class Tun:
    """A device that lasts as long as this object is open, as do its addresses and routes."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._descriptor = _create(name)
        try:
            self.index = socket.if_nametoindex(name)
        except OSError:  # it takes a descriptor too, and does not say why it failed
            self.close()
            raise UserError(f"cannot create device {name}: {_NO_FILES}") from None
        _enable_offloads(self._descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        os.close(self._descriptor)

    def explain(self, error: OSError) -> None:
        """Of a read. Most errors are about one packet that the kernel could not describe, and has dropped."""
        if error.errno in (errno.EBADFD, errno.EFAULT):
            raise UserError(f"device {self.name} was deleted. Start smated again to restore it.") from None

    def write(self, frames: Batch) -> int:
        """Returns how many frames the kernel refused."""
        return write_frames(self._descriptor, frames)


def _create(name: str) -> int:
    try:
        descriptor = _open_leaving_spares(CLONE_DEVICE)
    except PermissionError:
        raise UserError(
            f"no permission to open {CLONE_DEVICE}. Run as root, or give that file mode 0666 "
            "and smated the capability CAP_NET_ADMIN."
        ) from None
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE):
            raise UserError(f"cannot create device {name}: {_NO_FILES}") from None
        raise UserError(
            f"cannot open {CLONE_DEVICE}: {error.strerror}. Load the driver with `modprobe tun`; "
            f"in a container, pass the device in (`--device {CLONE_DEVICE}`)."
        ) from None
    # Exclusive, because a device made by someone else would outlive us with our routes on it.
    flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR | IFF_TUN_EXCL
    try:
        fcntl.ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
    except OSError as error:
        os.close(descriptor)
        raise UserError(f"cannot create device {name}: {_explain(error)}") from None
    return descriptor


def _open_leaving_spares(file: str) -> int:
    """The kernel gives the lowest free number, so the highest ones are never a device's."""
    descriptor = os.open(file, os.O_RDWR | os.O_NONBLOCK)
    if descriptor >= resource.getrlimit(resource.RLIMIT_NOFILE)[0] - SPARE_DESCRIPTORS:
        os.close(descriptor)
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
    return descriptor


def _explain(error: OSError) -> str:
    if error.errno == errno.EPERM:
        return "no privilege. Run as root, or with the capability CAP_NET_ADMIN."
    if error.errno == errno.EBUSY:
        return "it exists already. Stop the tunnel that uses it, or choose another tunnel.device."
    return f"{error.strerror}. Check tunnel.device, and that {CLONE_DEVICE} is the TUN driver's."


def _enable_offloads(descriptor: int) -> None:
    with contextlib.suppress(OSError):  # only a big-endian kernel needs telling
        fcntl.ioctl(descriptor, TUNSETVNETLE, struct.pack("i", 1))
    try:
        fcntl.ioctl(descriptor, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN)
    except OSError as error:
        log.info("the kernel refuses TUN offloads (%s), so TCP will cost more CPU", error.strerror)
