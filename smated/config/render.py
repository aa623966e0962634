"""Writes configuration as TOML that loads back to the same thing."""

import json
from collections.abc import Mapping
from typing import Any

from smated.config.model import Config, PathConfig
from smated.config.network import DSCP_NAMES, PROTOCOL_NAMES
from smated.config.sites import OWN_KEYS
from smated.config.values import RATE_PREFIXES
from smated.core.settings import Policy, Protect, TrafficClass

Entries = dict[str, Any]
Document = Mapping[str, Entries | list[Entries]]


def to_toml(document: Document) -> str:
    """Tables, and lists of tables, of plain values. A key set to None is left out."""
    blocks = []
    for name, content in document.items():
        header, tables = (f"[[{name}]]", content) if isinstance(content, list) else (f"[{name}]", [content])
        for table in tables:
            lines = [f"{key} = {_literal(value)}\n" for key, value in table.items() if value is not None]
            blocks.append(f"{header}\n{''.join(lines)}")
    return "\n".join(blocks)


def _literal(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)  # for these values JSON is also TOML


def effective(config: Config) -> str:
    """Every setting, with defaults filled in. The key is only named."""
    policy = config.policy or (Policy() if config.paths else None)
    default = policy.protect if policy and not config.sites else None  # each site may have another
    tunnel: Entries = {
        "device": config.device,
        "addresses": config.addresses,
        "key_file": config.key_file,
        "listen": config.listen or None,
        "listen_tcp": config.listen_tcp or None,
        "routes": config.routes,
        "when_down": config.when_down,
        "when_stopped": config.when_stopped,
        "nat": None if config.paths else config.nat,
        "route_metric": config.route_metric,
        "mtu": config.mtu,
        "protect": policy and policy.protect,
        "balance": policy and policy.balance,
        "rekey_after": f"{config.rekey_after:.15g}s",
    }
    if config.sites:
        tunnel |= dict.fromkeys(OWN_KEYS)
    return to_toml(
        {
            "tunnel": tunnel,
            "path": [_path(path) for path in config.paths],
            "class": [_class(each, default) for each in policy.classes] if policy else [],
            "site": [_site(site) for site in config.sites],
            "monitor": {
                "metrics": config.metrics,
                "hosts": config.hosts,
                "socket": config.socket,
                "state_dir": config.state_dir,
                "hook": config.hook,
            },
        }
    )


def _site(site: Config) -> Entries:
    return {
        "name": site.name,
        "key_file": site.key_file,
        "device": site.device,
        "addresses": site.addresses,
        "routes": site.routes,
        "sources": site.sources,
        "mtu": site.mtu,
        "protect": site.policy and site.policy.protect,
        "balance": site.policy and site.policy.balance,
        "when_down": site.when_down,
        "when_stopped": site.when_stopped,
        "nat": site.nat,
        "route_metric": site.route_metric,
    }


def _path(path: PathConfig) -> Entries:
    settings, allowance = path.settings, path.allowance
    return {
        "name": settings.name,
        "remote": None if path.tcp_only else path.remote,
        "remote_tcp": path.remote_tcp,
        "interface": path.interface,
        "source": path.source,
        "upload": settings.upload and _rate(settings.upload),
        "download": settings.download and _rate(settings.download),
        "role": settings.role,
        "metered": settings.metered,
        "parity_share": settings.parity_share,
        "allowance": allowance and _size(allowance.bytes),
        "allowance_day": allowance and allowance.day,
        "when_spent": allowance and allowance.when_spent,
    }


def _class(traffic: TrafficClass, default: Protect | None) -> Entries:
    return {
        "name": traffic.name,
        "dscp": [_name_of(code, DSCP_NAMES).upper() for code in traffic.dscp] or None,
        "protocol": [_name_of(number, PROTOCOL_NAMES) for number in traffic.protocols] or None,
        "ports": [low if low == high else f"{low}-{high}" for low, high in traffic.ports] or None,
        "networks": traffic.networks or None,
        "protect": default if traffic.protect is None else traffic.protect,
        "paths": traffic.paths or None,
    }


def _name_of(number: int, names: Mapping[str, int]) -> str:
    return next((name for name, known in names.items() if known == number), str(number))


def _rate(bits: float) -> str:
    prefix, scale = next(unit for unit in RATE_PREFIXES.items() if bits >= unit[1])
    return f"{bits / scale:.15g}{prefix}bit"


def _size(count: int) -> str:
    units = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}
    unit = next(unit for unit, scale in units.items() if count >= scale)
    return f"{count / units[unit]:.15g}{unit}"
