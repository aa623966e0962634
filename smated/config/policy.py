"""What governs sending: `protect`, `balance` and the [[class]] tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

from smated.config import network, values
from smated.config.faults import Invalid, quote, suggest
from smated.config.table import Table
from smated.core.settings import (
    DEFAULT_CLASS,
    MAX_CRITERIA,
    MAX_PATHS,
    Balance,
    Policy,
    Protect,
    TrafficClass,
)

CRITERIA = ("dscp", "protocol", "ports", "networks")
PORTLESS = {network.PROTOCOL_NAMES[name] for name in ("icmp", "icmpv6", "gre", "esp", "ah")}


def read_policy(tunnel: Table, class_tables: Sequence[Table], path_names: Sequence[str]) -> Policy | None:
    """A hub gives no `path_names`, since it learns them from the site."""
    if not ("protect" in tunnel or "balance" in tunnel or class_tables):
        return None
    protect = _read_protect(tunnel, len(path_names))
    balance = tunnel.get("balance", values.one_of(get_args(Balance)), Policy.balance)
    classes: list[TrafficClass] = []
    for table in class_tables:
        classes.append(_read_class(table, path_names, [each.name for each in classes]))
    for table in class_tables[:-1]:
        if not any(key in table for key in CRITERIA):
            table.warn("", "matches every packet, so the classes after it get none; move it to the end")
    return Policy(Policy.protect if protect is None else protect, balance, tuple(classes))


def read_site_policy(site: Table, common: Policy | None) -> Policy | None:
    if not ("protect" in site or "balance" in site):
        return common
    common = common or Policy()
    return replace(
        common,
        protect=site.get("protect", values.protect, common.protect),
        balance=site.get("balance", values.one_of(get_args(Balance)), common.balance),
    )


def _read_protect(table: Table, path_count: int) -> Protect | None:
    protect = table.get("protect", values.protect, None)
    if isinstance(protect, int) and 0 < path_count <= protect:
        table.warn(
            "protect",
            f"{protect} needs {protect + 1} paths, so at most {path_count - 1} will be in force; "
            "add a path or lower it",
        )
    return protect


def _read_class(table: Table, path_names: Sequence[str], taken: Sequence[str]) -> TrafficClass:
    name = table.require("name", values.name, "voice") or ""
    if name.lower() == DEFAULT_CLASS:
        table.fault("name", f'"{name}" is the traffic that no class matches; set its protect under [tunnel]')
    elif name and name in taken:
        table.fault("name", f'another class is also named "{name}"; give each its own name')
    for key in (*CRITERIA, "paths"):
        if key in table and table.is_empty(key):
            table.fault(key, "an empty list could mean all or none; fill it in, or leave it out for all")
    paths = table.get_list("paths", partial(_path_name, path_names), MAX_PATHS)
    traffic = TrafficClass(
        name=name,
        protect=_read_protect(table, len(paths or path_names)),
        dscp=table.get_list("dscp", network.dscp, MAX_CRITERIA),
        protocols=table.get_list("protocol", network.protocol, MAX_CRITERIA),
        ports=table.get_list("ports", network.port_range, MAX_CRITERIA),
        networks=table.get_list("networks", network.network, MAX_CRITERIA),
        paths=paths,
    )
    if traffic.ports and traffic.protocols and PORTLESS.issuperset(traffic.protocols):
        table.fault("ports", "this protocol has no ports, so nothing would match; remove one or the other")
    return traffic


def _path_name(known: Sequence[str], value: object) -> str:
    name = values.name(value)
    if known and name not in known:
        advice = suggest(name, known) or f"the paths are {', '.join(map(quote, known))}"
        raise Invalid(f"no [[path]] is named {quote(name)}; {advice}")
    return name
