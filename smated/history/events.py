"""Something that happened, as the history stores it, the hook receives it and `smated events` prints it."""

import json
from dataclasses import dataclass
from typing import Literal

from smated.units import counted, duration

Kind = Literal[
    "start",
    "stop",
    "reload",
    "reload_failed",
    "tunnel_down",
    "tunnel_up",
    "path_down",
    "path_up",
    "path_degraded",
    "path_recovered",
    "path_removed",
    "protection_fell",
    "protection_returned",
    "allowance_warning",
    "allowance_spent",
    "allowance_renewed",
]

_HEADLINES: dict[str, str] = {
    "start": "the daemon started",
    "stop": "the daemon stopped",
    "reload": "the daemon reloaded its file",
    "reload_failed": "the daemon could not reload its file",
    "tunnel_down": "the tunnel is down",
    "tunnel_up": "the tunnel is up",
    "path_down": "{} is down",
    "path_up": "{} is up",
    "path_degraded": "{} is degraded",
    "path_recovered": "{} counts for protection again",
    "path_removed": "{} is taken out of the tunnel",
    "protection_fell": "protection is below target",
    "protection_returned": "protection has returned",
    "allowance_warning": "{} is running out of data",
    "allowance_spent": "{} has spent its allowance",
    "allowance_renewed": "{} has a fresh allowance",
}


@dataclass(kw_only=True)
class Event:
    """A field that is None does not apply, and is left out of the JSON."""

    time: float  # seconds since 1970
    event: Kind
    device: str | None = None
    site: str | None = None
    path: str | None = None
    reason: str | None = None
    verdict: str | None = None
    outage_seconds: float | None = None  # this and the next three come with the end of an outage
    outages: int | None = None  # more than 1 if a flapping link's outages were merged
    repaired: int | None = None
    lost: int | None = None
    seconds: float | None = None  # for which a verdict had failed, or protection was below target
    allowance: int | None = None
    allowance_used: int | None = None

    def fields(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def line(self) -> str:
        return json.dumps(self.fields() | {"text": self.text})

    @property
    def text(self) -> str:
        """One sentence for a person."""
        text = _HEADLINES.get(self.event, self.event).format(self.path)
        if self.outage_seconds is not None:
            merged = f" in {self.outages} outages" if self.outages != 1 else ""
            cost = f"{counted(self.repaired or 0, 'packet')} repaired, {self.lost or 0:,} lost"
            text += f" after {duration(self.outage_seconds)}{merged}; {cost}"
        if self.seconds is not None:
            text += f" after {duration(self.seconds)}"
        if self.reason:
            text += f": {self.reason}"
        return f"site {self.site}: {text}" if self.site else text
