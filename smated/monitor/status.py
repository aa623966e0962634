"""The document that the control socket serves, and `smated status --json` prints."""

import json
import os
from typing import Any

from smated import __version__
from smated.core.engine import CHOICE
from smated.core.snapshot import HubSnapshot, SiteSnapshot, Snapshot

_FOR_PROMETHEUS_ALONE = ("resequencing_counts", "resequencing_seconds")


def encode(snapshot: Snapshot | HubSnapshot, device: str) -> bytes:
    if isinstance(snapshot, HubSnapshot):
        document: object = [_of_site(site, snapshot) for site in snapshot.sites]
    else:
        document = _of_tunnel(snapshot, device)
    return json.dumps(document, default=_fields).encode() + b"\n"


def _of_site(site: SiteSnapshot, hub: HubSnapshot) -> dict[str, Any]:
    tunnel = _of_tunnel(site.tunnel, site.device)
    return {"site": site.name, "in_service": site.in_service, **tunnel, "strangers": hub.strangers}


def _of_tunnel(snapshot: Snapshot, device: str) -> dict[str, Any]:
    process = {"version": __version__, "engine": CHOICE.name, "pid": os.getpid()}
    return {"device": device, **process, **_fields(snapshot)}


def _fields(part: object) -> dict[str, Any]:
    return {name: value for name, value in vars(part).items() if name not in _FOR_PROMETHEUS_ALONE}
