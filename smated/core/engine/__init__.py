"""The work that is paid for each shard. The rest of the core decides, and passes batches along unopened.

There are two engines behind these names: the one in `python`, which is the specification, and its compiled
twin, `smated_native`. One is chosen when this module loads.
`smated.linux.packets.engine` has their system calls.
"""

import os
from typing import TYPE_CHECKING, Any

from smated.core.engine.choice import choose

CHOICE = choose(os.environ.get("SMATED_ENGINE", ""))

if TYPE_CHECKING or CHOICE.name == "python":
    from smated.core.engine.python import (
        Batch,
        Cipher,
        Cutter,
        FlowTable,
        FrameQueue,
        Repairer,
        Resequencer,
        SourceRanges,
        Window,
        build_parity,
        runs,
        size_of,
    )

    Cover: Any = None
    FastPath: Any = None  # this engine declines every order
    Way: Any = None
else:
    from smated_native import (
        Batch,
        Cipher,
        Cover,
        Cutter,
        FastPath,
        FlowTable,
        FrameQueue,
        Repairer,
        Resequencer,
        SourceRanges,
        Way,
        Window,
        build_parity,
        runs,
        size_of,
    )

__all__ = [
    "CHOICE",
    "Batch",
    "Cipher",
    "Cover",
    "Cutter",
    "FastPath",
    "FlowTable",
    "FrameQueue",
    "Repairer",
    "Resequencer",
    "SourceRanges",
    "Way",
    "Window",
    "build_parity",
    "runs",
    "size_of",
]
