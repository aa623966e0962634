"""Keeps a session alive: the calls that the site and the hub each answer in their own way."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from smated.core.limiter import Events
from smated.core.output import Route
from smated.core.session.incumbent import SessionPath
from smated.core.session.keyring import Keyring, Session
from smated.core.settings import Settings

OWN_KEY = "give each site a key of its own"

SendHandshake = Callable[[Route, bytes], None]


class Proof(NamedTuple):
    """Authentic shards under a pending session."""

    session: Session
    shards: list[bytes]
    route: Route


class Chores(NamedTuple):
    due: float  # when to call `tend` again
    poll: Sequence[Route] = ()
    receive: Sequence[Proof] = ()  # held back earlier


class Keying(ABC):
    accepts: int

    def __init__(self, settings: Settings, keyring: Keyring, send: SendHandshake, events: Events) -> None:
        self._settings, self._keyring, self._send, self._events = settings, keyring, send, events
        self.pending: dict[int, Session] = {}
        self.results = dict.fromkeys(("completed", "rejected", "replayed", "unanswered", "refused"), 0)
        self.asks_for_rekey = False

    def configure(self, settings: Settings, now: float) -> None:
        self._settings = settings
        self._keyring.revoke_all_but(settings.keys, now)

    @abstractmethod
    def hear(self, datagram: bytes, route: Route, now: float) -> Session | None:
        """Take a handshake datagram. Returns a session that is ready for use."""

    @abstractmethod
    def tend(self, paths: Sequence[SessionPath], now: float) -> Chores:
        """Do what is due. Call also after `hear` and `promote`, and when a path's liveness has changed."""

    @abstractmethod
    def has_key_conflict(self, now: float) -> bool:
        """Whether two sites are using one key."""

    def leave_association(self) -> None:
        """The ends disagree on their numbers. Drop the keys: only new ones allow counting afresh."""
        self._keyring.clear()

    def promote(self, proof: Proof, path_id: int, now: float) -> bool:
        """Whether to use the session now. If not, `tend` may hand the proof back later."""
        return False

    def renew_soon(self) -> None:  # noqa: B027
        """The peer asks for new keys."""

    def attached(self) -> None:  # noqa: B027
        """A path has a new socket."""
