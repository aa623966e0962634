"""Sends datagrams, with UDP_SEGMENT for runs of one size."""

import errno
import socket
import struct
from collections.abc import Iterator, Sequence

from smated.core.engine import Batch

UDP_SEGMENT = 103  # from <linux/udp.h>
MAX_SEGMENTS = 64  # in one send, before Linux 6.9
MAX_SEND_BYTES = 65000  # one IP packet, with room for the headers of any link


def send_datagrams(
    udp: socket.socket,
    datagrams: Batch,
    peer: tuple[str, int] | None,
    control: Sequence[tuple[int, int, bytes]],
    segmenting: bool,
) -> tuple[int, int, bool]:
    """Never blocks or raises. A connected socket takes no `peer` and no `control`.

    Returns how many were lost to a full socket, how many to other errors, and whether to segment next time.
    """
    full = failed = 0
    singles = datagrams
    if segmenting and len(datagrams) > 1:
        singles = []
        for run in equal_runs(datagrams):
            if len(run) > 1:
                segment = (socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", len(run[0])))
                try:
                    udp.sendmsg((b"".join(run),), (*control, segment), 0, peer)
                    continue
                except BlockingIOError:
                    full += len(run)
                    continue
                except OSError as error:  # EIO: the driver cannot checksum, or IPsec is in the way
                    segmenting &= error.errno != errno.EIO
            run_full, run_failed, _ = send_datagrams(udp, run, peer, control, False)
            full, failed = full + run_full, failed + run_failed
    for datagram in singles:
        # A send also fails to report an ICMP error about an earlier datagram, but only once.
        for last_try in (False, True):
            try:
                if peer:
                    udp.sendmsg((datagram,), control, 0, peer)
                else:
                    udp.send(datagram)
                break
            except BlockingIOError:
                full += 1
                break
            except OSError as error:
                failed += last_try and error.errno != errno.EMSGSIZE  # an MTU probe is answered by its loss
    return full, failed, segmenting


def equal_runs(datagrams: Batch) -> Iterator[Batch]:
    """Split into what one UDP_SEGMENT send can take: equal datagrams, of which the last may be shorter."""
    sizes = list(map(len, datagrams))
    start = 0
    while start < len(sizes):
        size = sizes[start]
        limit = min(len(sizes), start + min(MAX_SEGMENTS, MAX_SEND_BYTES // size))
        end = start + 1
        while end < limit and sizes[end] == size:
            end += 1
        if end < limit and sizes[end] < size:
            end += 1
        yield datagrams[start:end]
        start = end
