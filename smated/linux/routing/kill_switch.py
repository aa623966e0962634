"""The rules and routes that drop what the host would forward to `routes` past the tunnel.

They come just ahead of the main table's rule: after the operator's rules and every tunnel's, which so win.
For each length of prefix, longest first, one rule takes the main table's routes that are at least as
specific, and the next one leads to a table of black holes. Both pass over the host's own packets.

Being routing, they need no daemon, and no firewall's reload removes them. They bear the kernel's protocol
number, which systemd-networkd leaves alone.
"""

from collections.abc import Collection
from dataclasses import replace

from smated.core.settings import Network
from smated.linux.routing.host import KERNEL_METRICS, MAIN_TABLE, NO_LINK, SWITCH_TABLES, KernelRoute
from smated.linux.routing.rules import OWNERS, SWITCH_TAG, Priority, Rule


def black_holes(number: int, networks: Collection[Network]) -> set[KernelRoute]:
    return {
        KernelRoute(each, NO_LINK, table=_table(number, each.prefixlen), metric=KERNEL_METRICS[each.version])
        for each in networks
    }


def rules(number: int, networks: Collection[Network]) -> set[Rule]:
    found = set()
    for version, length in {(each.version, each.prefixlen) for each in networks}:
        mark = SWITCH_TAG | length * OWNERS | number
        forwarded = Rule(version, Priority.LAST, None, incoming="lo", inverted=True, mark=mark, vital=True)
        found.add(replace(forwarded, table=MAIN_TABLE, skip_up_to=max(length - 1, 0)))
        priority = Priority.LAST if length else Priority.MAIN  # a tunnel's default route may be that late
        found.add(replace(forwarded, priority=priority, table=_table(number, length)))
    return found


def _table(number: int, length: int) -> int:
    return SWITCH_TABLES[length * OWNERS | number]
