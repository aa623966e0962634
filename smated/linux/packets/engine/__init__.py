"""The chosen engine's system calls. Those of the engine in Python are in this package."""

from typing import TYPE_CHECKING

from smated.core.engine import CHOICE

if TYPE_CHECKING or CHOICE.name == "python":
    from smated.linux.packets.engine.frames import write_frames
    from smated.linux.packets.engine.inbox import Inbox
    from smated.linux.packets.engine.outbox import send_datagrams
    from smated.linux.packets.engine.relay import Relay, relay_datagrams
    from smated.linux.packets.engine.timer import set_timer
else:
    from smated_native import Inbox, Relay, relay_datagrams, send_datagrams, set_timer, write_frames

Origin = tuple[bytes, int, bytes, int]  # the peer's address and port; our address and interface
ControlMessage = tuple[int, int, bytes]

__all__ = [
    "ControlMessage",
    "Inbox",
    "Origin",
    "Relay",
    "relay_datagrams",
    "send_datagrams",
    "set_timer",
    "write_frames",
]
