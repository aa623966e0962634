"""Two real cores on a seeded, simulated network, in virtual time."""

from tests.core.sim.link import Lane, Link
from tests.core.sim.network import KEY, Clock, Pair
from tests.core.sim.stream import Stream, Video, call
from tests.core.sim.transfer import Transfer

__all__ = ["KEY", "Clock", "Lane", "Link", "Pair", "Stream", "Transfer", "Video", "call"]
