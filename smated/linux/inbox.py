"""Where the pump finds the engine's inbox."""

from smated.linux.engine import Inbox

__all__ = ["Inbox"]
