"""The chosen engine's system calls. Those of the engine in Python are in this package."""

from typing import TYPE_CHECKING

from smated.core.engine import CHOICE

if TYPE_CHECKING or CHOICE.name == "python":
    from smated.linux.packets.engine.frames import deliver_lone, read_frames, write_frames
    from smated.linux.packets.engine.inbox import Inbox
    from smated.linux.packets.engine.outbox import send_datagrams
else:
    from smated_native import Inbox, deliver_lone, read_frames, send_datagrams, write_frames

Origin = tuple[bytes, int, bytes, int]  # the peer's address and port; our address and interface
ControlMessage = tuple[int, int, bytes]

__all__ = [
    "ControlMessage",
    "Inbox",
    "Origin",
    "deliver_lone",
    "read_frames",
    "send_datagrams",
    "write_frames",
]
