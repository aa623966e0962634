"""Keeps forwarded packets from leaving in clear while a route or rule of the tunnel is missing.

For each packet that is bound for the tunnel's routes and yet leaves by another device, an nftables chain asks
the kernel's routing whether those routes and rules are all in place. If they are, the operator has sent it
there, and it passes. The question is a route lookup under a mark, which `Plan.guard` leads past the
operator's rules. No removal can make its answer yes.

The table belongs to our socket. So nobody else can change or flush it, and it ends with the process.
"""

import errno
from collections.abc import Iterator

from pyroute2.netlink.nfnetlink import nftsocket as nft
from pyroute2.netlink.rtnl import rt_type
from pyroute2.nftables.expressions import verdict

from smated.core.settings import Network
from smated.linux.routing.host import TUNNEL_GROUP
from smated.linux.routing.netlink.nftables import (
    FORWARD,
    PREROUTING,
    VALUE,
    Batch,
    Expressions,
    data,
    differs_from,
    equals,
    load,
    native,
    open_socket,
    step,
)
from smated.linux.routing.rules import NO_LENGTH, Guard, probe_mark

# From <linux/netfilter.h> and <linux/netfilter/nf_tables.h>.
DROP, ACCEPT, TABLE_HAS_OWNER, NETWORK_HEADER = 0, 1, 2, 1
FIB_BY_DESTINATION, FIB_BY_DESTINATION_AND_MARK = 2, 6
# The results 1 and 3. pyroute2 takes this number for flags, and has these names for its two lowest bits.
FIB_OUTGOING, FIB_TYPE = {"NFT_FIB_RESULT_UNSPEC"}, {"NFT_FIB_RESULT_UNSPEC", "NFT_FIB_RESULT_OIF"}
MARK, SAVED_MARK = nft.Meta.NFT_META_MARK, nft.Regs.NFT_REG_2
# For each IP version: its number here, the type of its addresses, and where a header has the destination.
VERSIONS = {4: (nft.NFPROTO_IPV4, nft.DATA_TYPE_IPADDR, 16), 6: (nft.NFPROTO_IPV6, nft.DATA_TYPE_IP6ADDR, 24)}

# Some older kernels allow the question only before a packet is routed, so a removal could come between.
HOOKS: tuple[int, ...] = (FORWARD, PREROUTING)


class Firewall:
    """Every call blocks, and must come from the same thread."""

    def __init__(self) -> None:
        self._socket: nft.NFTSocket | None = None
        self._guard = Guard()
        self._hooks = HOOKS  # those that the kernel has not refused

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._guard = None, Guard()

    def enforce(self, guard: Guard) -> None:
        """Replaces the last one, in one step. Raises OSError, and then none is in force."""
        if not guard.networks:
            self.close()
        elif guard != self._guard:
            try:
                self._socket = self._socket or open_socket()
                port = self._socket.asyncore.socket.getsockname()[0]
                _table(f"smated_guard_{port}", self._hooks[0], guard).commit(self._socket)
            except OSError as error:
                self.close()
                if error.errno != errno.EOPNOTSUPP or len(self._hooks) == 1:
                    raise
                self._hooks = self._hooks[1:]
                self.enforce(guard)
            self._guard = guard


def _table(name: str, hook: int, guard: Guard) -> Batch:
    batch = Batch(name, "leaks", "filter", hook, priority=0, flags=TABLE_HAS_OWNER)
    batch.rule(_harmless(hook), verdict(ACCEPT))
    groups: dict[tuple[int, int], list[Network]] = {}
    for network in guard.networks:
        groups.setdefault((network.version, network.prefixlen), []).append(network)
    for (version, length), networks in sorted(groups.items()):
        for failure in _failures(batch, guard, version, length):
            batch.rule(_bound_for(batch, networks), failure, verdict(DROP))
    return batch


def _harmless(hook: int) -> Expressions:
    """The packet enters a tunnel or, where that is not known yet, is for this host."""
    if hook == FORWARD:
        return load(nft.Meta.NFT_META_OIFGROUP) + equals(native(TUNNEL_GROUP))
    kind = step("fib", dreg=VALUE, result=FIB_TYPE, flags=FIB_BY_DESTINATION)
    return kind + differs_from(native(rt_type["unicast"]))


def _bound_for(batch: Batch, networks: list[Network]) -> Expressions:
    """They are all of one version and length."""
    protocol, key_type, offset = VERSIONS[networks[0].version]
    family, mask = load(nft.Meta.NFT_META_NFPROTO) + equals(bytes([protocol])), networks[0].netmask.packed
    if not any(mask):
        return family
    return [
        *family,
        *step("payload", dreg=VALUE, base=NETWORK_HEADER, offset=offset, len=len(mask)),
        *step("bitwise", sreg=VALUE, dreg=VALUE, len=len(mask), mask=data(mask), xor=data(bytes(len(mask)))),
        *batch.among(key_type, [network.network_address.packed for network in networks]),
    ]


def _failures(batch: Batch, guard: Guard, version: int, length: int) -> Iterator[Expressions]:
    """The conditions under which a route of this length is not in force."""
    if length in guard.shut:
        yield []
        return
    if length:
        yield _probe(guard, length) + equals(native(0))
        # If this finds a route, so might the first have, by going on to the default one.
        yield _probe(guard, NO_LENGTH) + differs_from(native(0))
    # Some kernels answer for IPv6 without regard to a route's length. So each such route has a copy beside
    # the default routes, and is asked about as they are.
    if not length or version == 6:
        devices = [native(device) for device in guard.devices]
        yield _probe(guard, 0) + batch.among(nft.DATA_TYPE_IFINDEX, devices, inverted=True)


def _probe(guard: Guard, length: int) -> Expressions:
    """Loads the device that the packet would leave by if it had the probe's mark, or 0."""
    return [
        *load(MARK, SAVED_MARK),
        *step("immediate", dreg=VALUE, data=data(native(probe_mark(guard.owner, length)))),
        *step("meta", key=MARK, sreg=VALUE),
        *step("fib", dreg=VALUE, result=FIB_OUTGOING, flags=FIB_BY_DESTINATION_AND_MARK),
        *step("meta", key=MARK, sreg=SAVED_MARK),
    ]
