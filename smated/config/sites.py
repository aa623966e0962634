"""The [[site]] tables of a hub that serves many."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from smated.config import network, values
from smated.config.faults import quote
from smated.config.model import Config
from smated.config.policy import read_site_policy
from smated.config.table import Table
from smated.config.tunnel import MAX_ROUTES, read_tunnel
from smated.core.settings import Network

MAX_SITES = 1000
OWN_KEYS = ("device", "addresses", "key_file", "routes")  # no two sites can share these


class _Claim(NamedTuple):
    network: Network
    key: str
    number: int  # of the site, in the order of the file


def read_sites(tables: Sequence[Table], tunnel: Table, hub: Config) -> tuple[Config, ...]:
    for key in OWN_KEYS:
        if key in tunnel:
            tunnel.fault(key, "with [[site]] tables, each site has its own; move it into a [[site]] table")
    sites = tuple(_read_site(table, hub) for table in tables)
    _refuse_repeats(tables, sites)
    _refuse_overlaps(tables, sites)
    return sites


def _read_site(table: Table, hub: Config) -> Config:
    name = table.require("name", values.name, "shop") or ""
    if "device" not in table:
        table.fault("device", 'is missing; give each site its own, as in device = "smate1"')
    return replace(
        read_tunnel(table, replace(hub, device="")),
        name=name,
        sources=table.get_list("sources", network.network, MAX_ROUTES),
        policy=read_site_policy(table, hub.policy),
    )


def _refuse_repeats(tables: Sequence[Table], sites: Sequence[Config]) -> None:
    owners: dict[tuple[str, Hashable], Config] = {}
    for table, site in zip(tables, sites, strict=True):
        for key, value in (
            ("name", site.name),
            ("device", site.device),
            *(("key_file", k) for k in site.keys),
        ):
            if value and (owner := owners.setdefault((key, value), site)) is not site:
                table.fault(key, _repeat(key, owner))


def _repeat(key: str, owner: Config) -> str:
    if key == "name":
        return f"another site is also named {quote(owner.name)}; give each its own name"
    if key == "device":
        return f"site {quote(owner.name)} has {owner.device} too; give each its own device"
    return f"site {quote(owner.name)} has the same key; make each its own with 'smated keygen'"


def _refuse_overlaps(tables: Sequence[Table], sites: Sequence[Config]) -> None:
    """Networks are nested or apart, so in this order each follows all those that hold it."""
    holders: list[_Claim] = []
    for claim in sorted(_claims(sites), key=lambda each: (each.network.version, each.network)):
        holders = [each for each in holders if claim.network.network_address in each.network]
        if other := next((each for each in holders if _clash(each, claim, sites)), None):
            earlier, later = sorted((other, claim), key=lambda each: each.number)
            tables[later.number].fault(
                later.key,
                f"{later.network} overlaps {earlier.network} of site {quote(sites[earlier.number].name)}; "
                "give each site its own networks",
            )
        holders.append(claim)


def _claims(sites: Sequence[Config]) -> Iterator[_Claim]:
    for number, site in enumerate(sites):
        subnets = dict.fromkeys(each.network for each in site.addresses if not each.is_link_local)
        yield from (_Claim(subnet, "addresses", number) for subnet in subnets)
        yield from (_Claim(route, "routes", number) for route in site.routes)


def _clash(one: _Claim, other: _Claim, sites: Sequence[Config]) -> bool:
    """Two routers of one place may carry the same route, if their metrics say which is preferred."""
    metrics = {sites[each.number].route_metric for each in (one, other)} - {None}
    ranked = one.network == other.network and one.key == other.key == "routes" and len(metrics) == 2
    return one.number != other.number and not ranked
