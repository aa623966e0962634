"""The fast path: the compiled engine repeats the core's decisions, so that most packets never reach Python.

The core and the fast path take turns. After each poll the core *lends* its paths, with their counters, and
before it does anything else it *reclaims* them, with tallies of what they carried. So only one of the two
can seal at any time, and no nonce is used twice.

Going out, a frame needs an *order* for its bin. Coming in, a shard must be authentic and the next that its
path owes. A path whose reports hold no news has a *routine*: the fast path repeats the core's last report
with new totals, and takes the peer's until one differs or is overdue.

All else is handed back, and the core's own way is the specification. The engine in Python has
no fast path. This module only describes the compiled one, and the values that it is given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from smated.core.output import Route

Ranked = tuple[int, int]  # a path's id, and its rank for parity: the lowest goes first, and equals take turns
Choices = tuple[list[Ranked], list[tuple[int, bool]]]  # guards; spares, and if each is unfit while crowded


class Urgency:
    """How much room a way may take."""

    HEAVY = 0  # `Path.room`
    LIGHT = 1  # `Path.light_room`
    SMALL = 2  # the same, with debt


class Cover(Protocol):
    """How a lane's rounds are protected. Shards share a round only if they have the same cover."""

    def __init__(
        self, owner: object, slot: int, parity: int, width: int, choices: Callable[[int], Choices]
    ) -> None:
        """`owner` comes back in tallies. `choices` is given a round's members, as a bit for each path."""


class Layout(NamedTuple):
    paths: list[Ranked]  # the stripe, or the home path alone
    needed: list[int]  # of a stripe: without room on each of these, the frames are the core's
    guards: list[int]  # beside a home: enough of these must have credit
    urgency: int
    body: int  # the largest
    is_striped: bool
    is_sparse: bool  # so that a frame that is in no burst is cut into a round of its own
    is_kept: bool  # the bodies come back in the tallies, to be resent if they are lost


class Way(Protocol):
    """Frames that wait together share shards if they have the same way."""

    def __init__(self, cover: Cover, layout: Layout) -> None: ...


class Order(NamedTuple):
    """What to do with one bin's frames."""

    queue: object  # the bin's `FrameQueue`, which numbers them
    label: int
    small: Way  # for frames that are on average under `small_bytes`
    large: Way
    small_bytes: int
    budget: float  # bytes
    lapses_at: float


# What is lent at every poll is in plain tuples, which are far cheaper to make.
# The session's number, the origin of stamps, the `FlowTable` (or None, to send no frames), the `Resequencer`
# and the `Repairer`.
Loan = tuple[int, int, object, object, object]
# The credit, as of when, the pace, the most credit, the advance, the debt that small frames may run into,
# and what is left of the window for heavy and for light bins.
Pace = tuple[float, float, float, float, float, float, float, float]
# When to call the core: within how long of sending, and then what `Reporter.deadlines` says.
Calls = tuple[float, float, float, float, float, float]
# While a path's reports hold no news, the fast path sends ours and takes the peer's.
# Ours: the body to fill in, when it is due and when the last left, the two counts of bytes in `Calls` just
# after one, and `Arrivals.totals`.
Telling = tuple[bytes, float, float, float, float, tuple[int, int, int, int | None]]
# The peer's: the body expected; the last one's newest counter, shards and bytes; its lag, and by how many
# stamps the next may differ; when it came, the hold that it announced, and the least patience beyond that;
# when an answer is overdue; when to poll, and how soon after data instead; and the next counter.
Expecting = tuple[bytes, tuple[int, int, int], int, int, float, float, float, float, float, float, int]
# A path's id, route and overhead, and whether it may batch;
# its sealer, next counter and bytes sent;
# its opener (or None, to open nothing), `Window` and latest stamp;
# its turn for parity, and what each parity shard adds to that;
# and last, how many packets on other paths earn it a poll, and its routine if it has one.
Port = tuple[
    int, Route, int, bool,
    object, int, int,
    object, object, int,
    float, float,
    Pace, Calls,
    float, tuple[Telling, Expecting] | None,
]  # fmt: skip

# Shards sent at one instant: the counter after the last, when, the path's bytes so far, and bytes for each.
Train = tuple[int, float, int, float]
Burst = tuple[int, int, int]  # the arguments of `OffloadTest.note_batch`
Kept = tuple[Any, int, float, list[bytes]]  # the cover's owner, the first counter, when, and the bodies
# The counter after each report; when the last left; and the shards, bytes and least lag that came since.
Reports = tuple[list[int], float, int, int, int | None]
# A path's id, its trains and the largest, its data and parity shards, its pinned bytes, and its credit and as
# of when.
Departures = tuple[int, list[Train], Burst | None, int, int, int, float, float, list[Kept], Reports | None]
Timing = tuple[int, int, float]  # a shard's stamp, and ours and the time when it came
Heard = tuple[int, int, Timing, bytes]  # a control shard's kind, size, timing and body
# Data, parity and routine reports that came in quick succession: how many shards of each, their bytes,
# whether any was bare, the timing of the first, and the arguments of `Arrivals.note_later` for them all.
Run = tuple[int, int, int, int, bool, Timing, tuple[float, int, int, int, float]]
# What one path brought, in that order. In the middle is the run's last report, with when it came.
Arrival = tuple[int, Run | None, tuple[float, bytes] | None, Heard | None]
# When it last carried anything, the frames sent, ..., the paths that had shards rebuilt, and rebuilt shards
# that it could not open.
Tallies = tuple[float, int, list[Departures], list[Arrival], bytes, list[bytes] | None]
# Frames, their bytes, those of large frames, bytes on the wire, and when the first and the last left.
BinTally = tuple[int, int, int, int, float, float]


class FastPath(Protocol):
    sources: object  # the `SourceRanges` that frames may come from; others are left to the core

    @property
    def core_due(self) -> float:
        """When the core must be polled."""

    @property
    def due(self) -> float:
        """When the core must be polled, or else `tick` called."""

    @property
    def rounds_due(self) -> float:
        """When the parity of an open round is."""

    # For the core

    def lend(self, loan: Loan | None, ports: list[Port], core_due: float) -> None: ...

    def reclaim(self) -> Tallies | None:
        """None if it has carried nothing. It carries nothing more until the next `lend`."""

    def give(self, bin: object, order: Order) -> None: ...

    def take_bin_tallies(self) -> list[tuple[Any, BinTally]]: ...

    def take_open_shards(self) -> list[tuple[Any, int, list[bytes], float]]:
        """Those that still lack parity, each with its cover's owner, its path's id and its deadline."""

    def revoke(self) -> None:
        """Ends all orders. Take the bins' tallies and the open shards first."""

    # For the driver

    def send(self, frames: list[bytes], now: float) -> list[bytes]:
        """Returns those that are left to the core."""

    def receive(self, datagrams: list[bytes], route: Route, now: float) -> list[bytes]:
        """Returns those that are left to the core."""

    def tick(self, now: float) -> None:
        """Send the parity and reports that are due, and repair what waited for all sockets to be read."""

    def take(self) -> tuple[list[bytes], list[tuple[Route, list[bytes], bool]]]:
        """Frames for the device; and datagrams to send, with whether they may leave as a batch."""
