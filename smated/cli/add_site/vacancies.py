"""A device name and a subnet that neither the hub's sites nor this host use."""

import socket
import sys
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network
from itertools import count
from pathlib import Path

from smated.cli.doubts import SHORTEST_PREFIX
from smated.config.model import Config
from smated.core.settings import Network
from smated.errors import UserError

POOLS = (IPv4Network("10.99.0.0/16"), IPv4Network("172.29.0.0/16"))  # the second, if the first is a LAN's
ROUTES = Path("/proc/net/route")


def free_device(sites: Iterable[Config]) -> str:
    taken = {site.device for site in sites} | {name for _, name in socket.if_nameindex()}
    return next(name for number in count(1) if (name := f"smate{number}") not in taken)


def free_subnet(sites: Iterable[Config], others: Iterable[Network]) -> IPv4Network:
    """First 10.99.1.0/30, 10.99.2.0/30 and so on, which are easy to remember."""
    used = [*others, *_host_routes()]
    for site in sites:
        used += *site.routes, *(address.network for address in site.addresses)
    for pool in POOLS:
        taken = {
            address
            for each in used
            if each.version == 4 and each.prefixlen >= SHORTEST_PREFIX and each.overlaps(pool)
            for address in range(
                max(int(each[0]), int(pool[0])) & ~3, min(int(each[-1]), int(pool[-1])) + 1, 4
            )
        }
        for start in (
            int(pool[0]) + (third << 8) + last for last in range(0, 256, 4) for third in range(1, 256)
        ):
            if start not in taken:
                return IPv4Network((start, 30))
    raise UserError(f"no subnet is free in {' or '.join(map(str, POOLS))}; give one with --subnet")


def _host_routes() -> Iterator[IPv4Network]:
    for line in ROUTES.read_text().splitlines()[1:] if ROUTES.exists() else ():
        fields = line.split()
        destination, mask = int(fields[1], 16), int(fields[7], 16)
        yield IPv4Network((destination.to_bytes(4, sys.byteorder), mask.bit_count()))
