"""The engine in Python."""

from smated.core.engine.python.batch import Batch, runs, size_of
from smated.core.engine.python.cipher import Cipher
from smated.core.engine.python.cutter import Cutter
from smated.core.engine.python.flows import FlowTable, SourceRanges
from smated.core.engine.python.frame_queue import FrameQueue
from smated.core.engine.python.repair import Repairer
from smated.core.engine.python.resequence import Resequencer
from smated.core.engine.python.window import Window
from smated.core.wire.parity import build as build_parity

__all__ = [
    "Batch",
    "Cipher",
    "Cutter",
    "FlowTable",
    "FrameQueue",
    "Repairer",
    "Resequencer",
    "SourceRanges",
    "Window",
    "build_parity",
    "runs",
    "size_of",
]
