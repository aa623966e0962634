"""The status document: what the control socket serves, and `smated status --json` prints.

Its keys are the fields of the classes here and in `core/snapshot.py`. Give a new field a default, which is
what a command reads when it asks an older daemon.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin

from smated.core.snapshot import Snapshot, Strangers

Document = Mapping[str, object]


@dataclass(frozen=True, kw_only=True)
class Status(Snapshot):
    """Of one tunnel."""

    device: str
    version: str
    engine: str = ""
    pid: int
    document: Document = field(default_factory=dict, compare=False, repr=False)  # as the daemon sent it


@dataclass(frozen=True, kw_only=True)
class SiteStatus(Status):
    """Of one site, at a hub of many."""

    site: str
    in_service: bool
    strangers: Strangers


def read_status(document: Document) -> Status:
    """Skips the keys that only a newer daemon knows. Raises TypeError if the document is no status."""
    status: Status = _read(SiteStatus if "site" in document else Status, {**document, "document": document})
    return status


def sites_among(statuses: Iterable[Status]) -> list[SiteStatus]:
    return [status for status in statuses if isinstance(status, SiteStatus)]


def _read(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, UnionType):  # a type or None
        return _read(get_args(kind)[0], value)
    if get_origin(kind) is tuple:
        return tuple(_read(get_args(kind)[0], each) for each in value)
    if isinstance(kind, type) and is_dataclass(kind):
        known = (each for each in fields(kind) if each.name in value)
        return kind(**{each.name: _read(each.type, value[each.name]) for each in known})
    return value
