"""Changes an nftables table in one step, and words the expressions of its rules. See nft(8)."""

import contextlib
import socket
import sys
from collections.abc import Iterator, Sequence
from itertools import count

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_REQUEST
from pyroute2.netlink.nfnetlink import nftsocket as nft
from pyroute2.nftables.expressions import genex

from smated.linux.routing.netlink.channel import Message, as_os_error, message, raise_any

PREROUTING, FORWARD, POSTROUTING = 0, 2, 4  # hooks
VALUE = nft.Regs.NFT_REG_1  # the register that expressions load into and compare
ELEMENTS_EACH = 1000  # an attribute holds less than 64 KiB
SEND_BYTES, REPLY_BYTES = 1 << 24, 1 << 17  # a batch is one datagram, and a refusal repeats its message
SO_SNDBUFFORCE = 32
KEYS_ARE_NATIVE = [("NFTNL_UDATA_SET_KEYBYTEORDER", (1).to_bytes(4, sys.byteorder))]  # a note for nft(8)

Expressions = list[Message]


def open_socket() -> nft.NFTSocket:
    """For the calling thread alone, which must not be running an event loop."""
    opened = nft.NFTSocket(nfgen_family=nft.NFPROTO_INET)
    opened.asyncore.socket.bind((0, 0))
    for option in (socket.SO_SNDBUF, SO_SNDBUFFORCE):  # the second is refused in a container
        with contextlib.suppress(PermissionError):
            opened.setsockopt(socket.SOL_SOCKET, option, SEND_BYTES)
    return opened


class Batch:
    """The new contents of a table of one chain."""

    def __init__(self, table: str, chain: str, kind: str, hook: int, priority: int, flags: int = 0) -> None:
        self._table, self._chain, self._set_numbers = table, chain, count(1)
        self._requests: list[tuple[Message, int]] = []
        self._add(nft.NFT_MSG_NEWTABLE, name=table, flags=flags)
        place = {"attrs": [("NFTA_HOOK_HOOKNUM", hook), ("NFTA_HOOK_PRIORITY", priority)]}
        self._add(nft.NFT_MSG_NEWCHAIN, table=table, name=chain, type=kind, hook=place)
        self._add(nft.NFT_MSG_DELRULE, table=table, chain=chain)

    def rule(self, *parts: Expressions) -> None:
        expressions = [each for part in parts for each in part]
        self._add(nft.NFT_MSG_NEWRULE, table=self._table, chain=self._chain, expressions=expressions)

    def among(self, key_type: int, keys: Sequence[bytes], *, inverted: bool = False) -> Expressions:
        """Whether the loaded value is one of these."""
        name, number = "__set%d", next(self._set_numbers)
        self._add(
            nft.NFT_MSG_NEWSET,
            table=self._table,
            name=name,
            id=number,
            flags={"NFT_SET_ANONYMOUS", "NFT_SET_CONSTANT"},
            key_type=key_type,
            key_len=len(keys[0]),
            desc={"attrs": [("NFTA_SET_DESC_SIZE", len(keys))]},
            userdata=KEYS_ARE_NATIVE if key_type in (nft.DATA_TYPE_IFINDEX, nft.DATA_TYPE_IFNAME) else None,
        )
        for start in range(0, len(keys), ELEMENTS_EACH):
            some = [{"attrs": [("NFTA_SET_ELEM_KEY", data(key))]} for key in keys[start:][:ELEMENTS_EACH]]
            self._add(nft.NFT_MSG_NEWSETELEM, table=self._table, set=name, set_id=number, elements=some)
        flags = {"NFT_LOOKUP_F_INV"} if inverted else set()
        return step("lookup", set=name, set_id=number, sreg=VALUE, flags=flags)

    def commit(self, channel: nft.NFTSocket) -> None:
        transact(channel, self._requests)

    def _add(self, operation: int, **attributes: object) -> None:
        self._requests.append((_request(operation, attributes), operation))


def transact(channel: nft.NFTSocket, requests: Sequence[tuple[Message, int]]) -> None:
    """All or none. What the kernel refuses raises OSError."""
    channel.begin()
    for request, operation in requests:
        removes = operation in (nft.NFT_MSG_DELRULE, nft.NFT_MSG_DELTABLE)
        channel.request_put(
            request, operation, NLM_F_REQUEST | (0 if removes else NLM_F_CREATE | NLM_F_APPEND)
        )
    channel.commit()
    for refusal in list(_replies(channel)):
        raise_any(refusal)


def dump(operation: int, **attributes: object) -> list[Message]:
    with open_socket() as channel:
        try:
            return list(channel.request_get(_request(operation, attributes), operation))
        except NetlinkError as error:
            raise as_os_error(error) from None


def _request(operation: int, attributes: dict[str, object]) -> Message:
    return message(nft.AsyncNFTSocket.policy[operation], {}, **attributes)


def _replies(channel: nft.NFTSocket) -> Iterator[Message]:
    """pyroute2 does not read the answer to a commit. The kernel has queued it by the time that is sent."""
    with contextlib.suppress(BlockingIOError):
        while True:
            yield from channel.marshal.parse(channel.recv(REPLY_BYTES, socket.MSG_DONTWAIT))


def step(name: str, /, **arguments: object) -> Expressions:
    return [genex(name, arguments)]


def data(value: bytes) -> Message:
    return {"attrs": [("NFTA_DATA_VALUE", value)]}


def native(value: int) -> bytes:
    return value.to_bytes(4, sys.byteorder)


def load(key: nft.Meta, register: nft.Regs = VALUE) -> Expressions:
    return step("meta", dreg=register, key=key)


def equals(value: bytes) -> Expressions:
    return step("cmp", sreg=VALUE, op=nft.Cmp.NFT_CMP_EQ, data=data(value))


def differs_from(value: bytes) -> Expressions:
    return step("cmp", sreg=VALUE, op=nft.Cmp.NFT_CMP_NEQ, data=data(value))
