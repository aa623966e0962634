"""Paths on which this end has had to stop sending datagrams in batches."""

from collections.abc import Iterable, Iterator

from smated.cli.doctor.finding import Finding, Verdict
from smated.monitor.document import SiteStatus, Status

REMEDY = (
    "That takes more CPU. Suspect the UDP segmentation offload of this host, or of the one that it runs on.\n"
    "Update the kernel, or try 'ethtool -K DEVICE tx-udp-segmentation off' and restart the daemon."
)


def examine(statuses: Iterable[Status]) -> Iterator[Finding]:
    """One finding for all, since a hub's fault hits every site."""
    names = [
        f"{status.site}/{path.name}" if isinstance(status, SiteStatus) else path.name
        for status in statuses
        for path in status.paths
        if not path.batching
    ]
    if names:
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        cause = f"batches of datagrams get lost on {shown}, so they are sent singly"
        yield Finding(Verdict.WARN, "offload", cause, REMEDY)
