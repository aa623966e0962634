"""What a hub's sites draw on together, and so must not take from each other: session numbers and memory."""

from typing import Generic, Protocol, TypeVar

from smated.core.session.keyring import MAX_PENDING

MAX_SITE_BYTES = 128 << 20  # twice what a tunnel holds with every buffer full
MAX_HUB_BYTES = 512 << 20


class Sharer(Protocol):
    def holds(self, number: int) -> bool: ...

    @property
    def memory(self) -> int: ...

    def restart(self, cause: str, now: float) -> None:
        """Drop the core, and `leave`."""


Member = TypeVar("Member", bound=Sharer)


class Shared(Generic[Member]):
    def __init__(self) -> None:
        self._holders: dict[int, Member] = {}  # whoever took each number last, and may have let it go since
        self._memory: dict[Member, int] = {}  # of every site that has a core, when it was last weighed

    def join(self, member: Member) -> None:
        self._memory[member] = 0

    def leave(self, member: Member) -> None:
        self._memory.pop(member, None)

    def holder(self, number: int) -> Member | None:
        member = self._holders.get(number)
        return member if member and member.holds(number) else None

    def claim(self, number: int, member: Member) -> bool:
        if self.holder(number):
            return False
        self._holders[number] = member
        return True

    @property
    def pending_share(self) -> int:
        return MAX_PENDING // max(len(self._memory), 1)

    def weigh(self, member: Member, now: float) -> None:
        """Restart a site that is over its bound, and the largest while the hub is over its own."""
        self._memory[member] = member.memory
        if self._memory[member] > MAX_SITE_BYTES:
            member.restart(f"it holds over {MAX_SITE_BYTES >> 20} MiB", now)
        if sum(self._memory.values()) > MAX_HUB_BYTES:
            self._memory = {each: each.memory for each in self._memory}  # the others may have drained
        while sum(self._memory.values()) > MAX_HUB_BYTES:
            largest = max(self._memory, key=self._memory.__getitem__)
            largest.restart(f"the sites hold over {MAX_HUB_BYTES >> 20} MiB, and it holds the most", now)
