"""Writes a snapshot as the status document."""

import json
import os
from typing import Any

from smated import __version__
from smated.core.engine import CHOICE
from smated.core.snapshot import HubSnapshot, SiteSnapshot, Snapshot
from smated.monitor.document import SiteStatus, Status

_LEFT_OUT = ("document", "resequencing_counts", "resequencing_seconds")  # the last two are for Prometheus


class StatusReport:
    """An object for a lone tunnel, or a list with one for each site."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._lone = b""
        self._sites: list[bytes] = []

    def add(self, snapshot: Snapshot | HubSnapshot) -> None:
        if isinstance(snapshot, HubSnapshot):
            self._sites += (_encode(_of_site(site, snapshot)) for site in snapshot.sites)
        else:
            self._lone = _encode(_of_tunnel(snapshot, self._device))

    def finish(self) -> bytes:
        return self._lone + b"\n" if self._lone else b"[%b]\n" % b", ".join(self._sites)


def _encode(status: Status) -> bytes:
    return json.dumps(status, default=_fields).encode()


def _of_site(site: SiteSnapshot, hub: HubSnapshot) -> SiteStatus:
    tunnel = vars(_of_tunnel(site.tunnel, site.device))
    return SiteStatus(site=site.name, in_service=site.in_service, strangers=hub.strangers, **tunnel)


def _of_tunnel(snapshot: Snapshot, device: str) -> Status:
    return Status(device=device, version=__version__, engine=CHOICE.name, pid=os.getpid(), **vars(snapshot))


def _fields(part: object) -> dict[str, Any]:
    return {name: value for name, value in vars(part).items() if name not in _LEFT_OUT}
