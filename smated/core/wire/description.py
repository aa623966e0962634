"""What each end tells the other of itself: the site its paths and policy, both their classes' names.

It travels as compressed JSON, in chunks on control shards. A reader ignores keys that it does not know.
"""

import json
import math
import zlib
from dataclasses import dataclass, field
from enum import StrEnum
from ipaddress import ip_interface, ip_network
from typing import Any, get_args

from smated.core.drops import Malformed
from smated.core.settings import (
    MAX_CLASSES,
    MAX_CRITERIA,
    MAX_PATHS,
    MAX_PROTECT,
    MAX_TOLD_NETWORKS,
    Balance,
    Inner,
    PathSettings,
    Policy,
    Protect,
    Role,
    TrafficClass,
    is_valid_name,
)
from smated.core.wire.control import Chunk
from smated.core.wire.header import CLASS_SLOTS, MASK, ahead

_CHUNK_BYTES = 320  # with the rest of a control shard, fits the smallest MTU
_MAX_BYTES = 2 << 20  # the longest that a valid file can make has about 1.5 MB
# Reading takes the loop about a microsecond for each byte of JSON, so this is a few percent of a core.
_READ_BYTES_PER_SECOND = 30_000
_READ_BURST_SECONDS = 1.0


class Ability(StrEnum):
    """What an end understands beyond the first release. Use one only towards a peer that announced it."""

    HELD_REPORTS = "held_reports"  # allows for the hold that a report announces
    LIMITS = "limits"  # a site reads the limit that a control shard gives
    LOADS = "loads"  # fills a path with padding when the site asks
    STEERING = "steering"  # keeps a class to its `paths`


@dataclass(frozen=True)
class Description:
    class_names: dict[int, str] = field(default_factory=dict)  # by slot
    paths: dict[int, PathSettings] = field(default_factory=dict)  # by id
    policy: Policy | None = None
    abilities: frozenset[Ability] = frozenset()
    ailing: frozenset[int] = frozenset()  # the hub's: paths that the site should try from a fresh port
    rates: dict[str, float] = field(default_factory=dict)  # the hub's: bits a second, by the path's name
    protect: Protect | None = None  # the hub's, with `rates`
    inner: Inner | None = None
    resorting: bool = False  # the site's, and not read back: it is using a last resort

    def encode(self) -> bytes:
        document: dict[str, object] = {
            "class_names": self.class_names,
            **_write_paths(self.paths, self.resorting),
            "policy": self.policy and _write_policy(self.policy),
            "abilities": sorted(self.abilities),
            "ailing": sorted(self.ailing),
        }
        if self.rates:
            document["download"] = {"rates": self.rates, "protect": self.protect}
        if self.inner:
            document["inner"] = vars(self.inner)
        return zlib.compress(json.dumps(document, separators=(",", ":")).encode())

    @classmethod
    def decode(cls, text: bytes) -> "Description":
        return cls.read(_inflate(text))

    @classmethod
    def read(cls, plain: bytes) -> "Description":
        try:
            document = json.loads(plain)
            names = {
                _whole(int(slot), CLASS_SLOTS - 1): _name(name)
                for slot, name in _at_most(document["class_names"], CLASS_SLOTS).items()
            }
            paths = {
                _whole(int(key), MAX_PATHS - 1): _read_path(path)
                for table in (document["paths"], document.get("last_resorts", {}))
                for key, path in _at_most(table, MAX_PATHS).items()
            }
            _distinct([path.name for path in paths.values()])
            policy = None if document["policy"] is None else _read_policy(document["policy"])
            abilities = frozenset(each for each in Ability if each in document.get("abilities", ()))
            ailing = frozenset(
                _whole(path_id, MAX_PATHS - 1) for path_id in _at_most(document.get("ailing", ()), MAX_PATHS)
            )
            rates, protect = _read_download(document["download"]) if "download" in document else ({}, None)
            inner = _read_inner(document["inner"]) if "inner" in document else None
            return cls(names, paths, policy, abilities, ailing, rates, protect, inner)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise Malformed("a description that cannot be read") from error


def _read_download(download: dict[str, Any]) -> tuple[dict[str, float], Protect]:
    rates = {_name(name): _amount(rate, 0) for name, rate in _at_most(download["rates"], MAX_PATHS).items()}
    return rates, _protect(download["protect"])


def _read_inner(inner: dict[str, Any]) -> Inner:
    addresses, routes = (
        [str(each).partition("%")[0] for each in inner[key][:MAX_TOLD_NETWORKS]]
        for key in ("addresses", "routes")
    )
    return Inner(
        tuple(str(ip_interface(each)) for each in addresses), tuple(str(ip_network(each)) for each in routes)
    )


def _inflate(text: bytes) -> bytes:
    """What cannot be inflated comes out empty, and what is too long cut short: neither is JSON."""
    try:
        return zlib.decompressobj().decompress(text, _MAX_BYTES)
    except zlib.error:
        return b""


def _write_paths(paths: dict[int, PathSettings], resorting: bool) -> dict[str, object]:
    """An older hub would take a last resort for a working path, so those have a key that it ignores.

    While the site is using one, that hub is told of them as backups.
    """
    written = {path_id: _write_path(path) for path_id, path in paths.items()}
    resorts = {path_id: path for path_id, path in written.items() if path["role"] == "last-resort"}
    others = {path_id: path for path_id, path in written.items() if path_id not in resorts}
    if resorting:
        others |= {path_id: path | {"role": "backup"} for path_id, path in resorts.items()}
    return {"paths": others, "last_resorts": resorts} if resorts else {"paths": others}


def _write_path(path: PathSettings) -> dict[str, Any]:
    return {key: getattr(path, key) for key in ("name", "role", "metered", "parity_share", "download")}


def _read_path(path: dict[str, Any]) -> PathSettings:
    return PathSettings(
        name=_name(path["name"]),
        role=_one_of(path["role"], Role, "working"),
        metered=bool(path["metered"]),
        parity_share=_amount(path["parity_share"], 0),
        download=None if path["download"] is None else _amount(path["download"], 1),
    )


def _write_policy(policy: Policy) -> dict[str, Any]:
    classes = [
        vars(each) | {"networks": [str(network) for network in each.networks]} for each in policy.classes
    ]
    return {"protect": policy.protect, "balance": policy.balance, "classes": classes}


def _read_policy(policy: dict[str, Any]) -> Policy:
    classes = tuple(map(_read_class, _at_most(policy["classes"], MAX_CLASSES)))
    _distinct([each.name for each in classes])
    return Policy(_protect(policy["protect"]), _one_of(policy["balance"], Balance, "auto"), classes)


def _read_class(each: dict[str, Any]) -> TrafficClass:
    for key in ("dscp", "protocols", "ports", "networks"):
        _at_most(each[key], MAX_CRITERIA)
    return TrafficClass(
        name=_name(each["name"]),
        protect=None if each["protect"] is None else _protect(each["protect"]),
        dscp=tuple(_whole(dscp, 63) for dscp in each["dscp"]),
        protocols=tuple(_whole(protocol, 255) for protocol in each["protocols"]),
        ports=tuple((_whole(low, 0xFFFF), _whole(high, 0xFFFF)) for low, high in each["ports"]),
        networks=tuple(ip_network(str(network)) for network in each["networks"]),
        paths=tuple(map(_name, _at_most(each.get("paths", ()), MAX_PATHS))),
    )


def _protect(value: object) -> Protect:
    return "auto" if value == "auto" else _whole(value, MAX_PROTECT)


def _whole(value: object, most: int) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError
    return value


def _at_most(entries: Any, most: int) -> Any:
    _whole(len(entries), most)
    return entries


def _amount(value: float, least: float) -> float:
    if not least <= value <= 1e15:
        raise ValueError
    return float(value)


def _name(value: object) -> str:
    if not isinstance(value, str) or not is_valid_name(value):
        raise ValueError
    return value


def _one_of(value: object, choices: Any, default: str) -> Any:
    """A later release may know more choices."""
    return value if value in get_args(choices) else default


def _distinct(names: list[str]) -> None:
    if len(set(names)) != len(names):
        raise ValueError


class Exchange:
    """Sends our description and gathers the peer's, a chunk at a time, each until it is acknowledged."""

    def __init__(self) -> None:
        self._ours = b""
        self._edition = MASK - 2  # wraps early, like every number on the wire
        self._paid_until = -math.inf  # for reading the peer's
        self.restart()

    def restart(self) -> None:
        self._delivered = 0
        self._theirs = bytearray()
        self._their_edition: int | None = None

    def publish(self, description: Description) -> None:
        if (text := description.encode()) != self._ours:
            self._ours, self._edition, self._delivered = text, (self._edition + 1) & MASK, 0

    @property
    def is_delivered(self) -> bool:
        return self._delivered >= len(self._ours)

    def chunk(self) -> Chunk | None:
        text = self._ours[self._delivered : self._delivered + _CHUNK_BYTES]
        return Chunk(self._edition, len(self._ours), self._delivered, text) if text else None

    def take_receipt(self, edition: int, size: int) -> bool:
        """True if it shows progress."""
        if edition != self._edition or size <= self._delivered:
            return False
        self._delivered = size
        return True

    def receipt(self) -> tuple[int, int] | None:
        return None if self._their_edition is None else (self._their_edition, len(self._theirs))

    def take_chunk(self, chunk: Chunk, now: float) -> Description | None:
        """The peer's description, if this completes it.

        After a long one, the last chunk of the next is ignored for a while, and the peer sends it again.
        """
        if not chunk.offset < chunk.offset + len(chunk.text) <= chunk.total <= _MAX_BYTES:
            raise Malformed("a chunk outside its description")
        if self._their_edition is None or ahead(chunk.edition, self._their_edition) > 0:
            self._their_edition, self._theirs = chunk.edition, bytearray()
        if chunk.edition != self._their_edition or chunk.offset != len(self._theirs):
            return None
        is_last = chunk.offset + len(chunk.text) == chunk.total
        if is_last and self._paid_until > now + _READ_BURST_SECONDS:
            return None
        self._theirs += chunk.text
        if not is_last:
            return None
        plain = _inflate(bytes(self._theirs))
        cost = len(plain) or _MAX_BYTES  # a damaged one may have failed only at its end
        self._paid_until = max(self._paid_until, now) + cost / _READ_BYTES_PER_SECOND
        return Description.read(plain)
