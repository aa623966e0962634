"""A hub's table for `nat = true`. It belongs to no process, so connections outlive a restart.

It matches what comes in by a site's device, which covers both IP versions and every source that the site may
use. What goes on into another tunnel keeps its address.
"""

import os
import re
import socket
from collections.abc import Callable, Collection

from pyroute2.netlink import NETLINK_NETFILTER
from pyroute2.netlink.nfnetlink import NFNLGRP_NFTABLES
from pyroute2.netlink.nfnetlink import nftsocket as nft
from pyroute2.nftables.expressions import masq

from smated.linux.routing.host import TUNNEL_GROUP
from smated.linux.routing.netlink import nftables
from smated.linux.routing.netlink.channel import message
from smated.linux.routing.netlink.listener import Listener
from smated.linux.routing.netlink.nftables import POSTROUTING, Batch, differs_from, load, native

PREFIX = "smated_nat_"
PRIORITY = 110  # after srcnat, so that the operator's own translations decide first
NAME_BYTES = 16  # IFNAMSIZ


def put_up(number: int, devices: Collection[str]) -> None:
    """Replaces the table's rule in one step."""
    names = [os.fsencode(device).ljust(NAME_BYTES, b"\0") for device in devices]
    batch = Batch(_table(number), "sites", "nat", POSTROUTING, PRIORITY)
    batch.rule(
        load(nft.Meta.NFT_META_IIFNAME) + batch.among(nft.DATA_TYPE_IFNAME, names),
        load(nft.Meta.NFT_META_OIFGROUP) + differs_from(native(TUNNEL_GROUP)),
        masq(),
    )
    with nftables.open_socket() as channel:
        batch.commit(channel)


def take_down(number: int) -> None:
    with nftables.open_socket() as channel:
        nftables.transact(
            channel, [(message(nft.nft_table_msg, {}, name=_table(number)), nft.NFT_MSG_DELTABLE)]
        )


def is_whole(number: int) -> bool:
    return bool(nftables.dump(nft.NFT_MSG_GETRULE, table=_table(number)))


def numbers() -> set[int]:
    """Of every file that has a table. None has, in a kernel without nftables."""
    try:
        names = [table.get_attr("NFTA_TABLE_NAME") for table in nftables.dump(nft.NFT_MSG_GETTABLE)]
    except PermissionError:
        raise
    except OSError:
        return set()
    return {
        int(match[1], 16) for name in names if (match := re.fullmatch(PREFIX + "([0-9a-f]{5})", str(name)))
    }


def _table(number: int) -> str:
    return f"{PREFIX}{number:05x}"


class News:
    """Says that such a table may have been changed, as by the `flush ruleset` of a firewall's reload."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, NETLINK_NETFILTER
        )
        self._socket.bind((0, 1 << NFNLGRP_NFTABLES - 1))
        self._listener = Listener(self._socket.fileno(), self._read, on_change)

    def close(self) -> None:
        self._listener.close()
        self._socket.close()

    def _read(self) -> None:
        if PREFIX.encode() in self._socket.recv(nftables.REPLY_BYTES):
            self._on_change()
