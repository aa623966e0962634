"""The document that the control socket serves, and `smated status --json` prints."""

import json
import os
from dataclasses import asdict
from typing import Any

from smated import __version__
from smated.core.engine import CHOICE
from smated.core.snapshot import Snapshot


def encode(snapshot: Snapshot, device: str) -> bytes:
    document: dict[str, Any] = {
        "device": device,
        "version": __version__,
        "engine": CHOICE.name,
        "pid": os.getpid(),
    }
    document |= asdict(snapshot)
    for traffic in document["classes"]:  # the histogram is for Prometheus alone
        del traffic["resequencing_counts"], traffic["resequencing_seconds"]
    return json.dumps(document).encode() + b"\n"
