"""Writes a snapshot as the status document."""

import json
import os
from typing import Any

from smated import __version__
from smated.core.engine import CHOICE
from smated.core.snapshot import HubSnapshot, SiteSnapshot, Snapshot
from smated.monitor.document import SiteStatus, Status

_LEFT_OUT = ("document", "resequencing_counts", "resequencing_seconds")  # the last two are for Prometheus


def encode(snapshot: Snapshot | HubSnapshot, device: str) -> bytes:
    if isinstance(snapshot, HubSnapshot):
        document: object = [_of_site(site, snapshot) for site in snapshot.sites]
    else:
        document = _of_tunnel(snapshot, device)
    return json.dumps(document, default=_fields).encode() + b"\n"


def _of_site(site: SiteSnapshot, hub: HubSnapshot) -> SiteStatus:
    tunnel = vars(_of_tunnel(site.tunnel, site.device))
    return SiteStatus(site=site.name, in_service=site.in_service, strangers=hub.strangers, **tunnel)


def _of_tunnel(snapshot: Snapshot, device: str) -> Status:
    return Status(device=device, version=__version__, engine=CHOICE.name, pid=os.getpid(), **vars(snapshot))


def _fields(part: object) -> dict[str, Any]:
    return {name: value for name, value in vars(part).items() if name not in _LEFT_OUT}
