"""Deletes many devices in one step. One by one, the kernel waits some tens of milliseconds over each."""

import errno
import sys
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager

from pyroute2.netlink.rtnl import RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP, ifinfmsg

from smated.linux.routing.host import TUNNEL_GROUP
from smated.linux.routing.netlink import codec
from smated.linux.routing.netlink.channel import Channel, message
from smated.linux.routing.netlink.reader import dump
from smated.linux.routing.rules import OWNERS

LEAVING_GROUP = TUNNEL_GROUP + OWNERS - 1  # the last that counts as a tunnel's


def delete_devices(indices: Collection[int]) -> None:
    if not indices:
        return
    with closing(Channel()) as channel:
        for index in indices:
            with _unless_gone():
                channel.change(RTM_NEWLINK, message(ifinfmsg, {"index": index}, group=LEAVING_GROUP))
        with _unless_gone():
            channel.change(RTM_DELLINK, message(ifinfmsg, {}, group=LEAVING_GROUP))


def delete_abandoned_devices() -> None:
    """Those of a daemon that has died: no other tunnel's device is up without a carrier."""
    bodies = (body for body in dump(RTM_GETLINK, 0) if _flags(body) & (IFF_UP | IFF_LOWER_UP) == IFF_UP)
    links = (codec.read_link(codec.trim(body, *codec.LINK_PARTS)) for body in bodies)
    delete_devices([link.index for link in links if link.is_tunnel and link.kind == "tun"])


def _flags(link: bytes) -> int:
    """Read without decoding the rest, which is slow."""
    return int.from_bytes(link[8:12], sys.byteorder)


@contextmanager
def _unless_gone() -> Iterator[None]:
    """Another process may be deleting the same devices."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENODEV:
            raise
