"""Sums of spans: for `smated report`, and for the page's timelines."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from smated.history.spans import Span


@dataclass
class Summary:
    """Of one path, or of a tunnel."""

    site: str
    name: str  # empty for a tunnel
    watched_seconds: float = 0.0
    outage_seconds: float = 0.0
    degraded_seconds: float = 0.0
    outages: int = 0
    costly_outages: int = 0
    bytes: int = 0  # a tunnel's are those of its paths
    repaired: int = 0  # a path's are those during its outages
    lost: int = 0

    @property
    def availability(self) -> float:
        """Of the time for which the daemon ran."""
        return max(1 - self.outage_seconds / self.watched_seconds, 0.0) if self.watched_seconds else 1.0

    def add(self, span: Span, share: float) -> None:
        if span.state == "watched":
            self.watched_seconds += share * span.seconds
            self.bytes += round(share * span.bytes)
        elif span.state == "degraded":
            self.degraded_seconds += share * span.seconds
        else:
            self.outage_seconds += share * span.seconds
            # An outage that began before the period counts too.
            self.outages += max(math.ceil(share * span.count), int(not self.outages and span.seconds > 0))
            self.costly_outages += math.ceil(share * span.costly)
        if span.state == ("down" if self.name else "watched"):
            self.repaired += math.ceil(share * span.repaired)
            self.lost += math.ceil(share * span.lost)


def summarise(spans: Iterable[Span], since: float) -> list[Summary]:
    """By site and name, so each tunnel leads its paths. A span that straddles `since` counts in part."""
    summaries: dict[tuple[str, str], Summary] = {}
    for span in spans:
        if share := span.share(since, math.inf):
            for name in (span.path, ""):
                if (span.site, name) not in summaries:
                    summaries[span.site, name] = Summary(span.site, name)
            summaries[span.site, span.path].add(span, share)
            if span.path:
                summaries[span.site, ""].bytes += round(share * span.bytes)
    return [summaries[key] for key in sorted(summaries)]
