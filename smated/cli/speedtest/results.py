"""What a speed test has found, and what follows from it. Rates are in bits a second."""

from collections.abc import Callable

from smated.core.plan.model import protected_rate
from smated.core.settings import Protect
from smated.core.snapshot import PathSnapshot
from smated.core.speedtest import Answer, Direction, Measured, Request
from smated.monitor.document import Status

DIRECTIONS: tuple[Direction, ...] = ("download", "upload")
MOST_SUGGESTED = 2  # more failures at once are rare enough to leave to a class


def is_paid_for(path: PathSnapshot) -> bool:
    """By the byte, as far as its settings tell."""
    return path.metered or path.allowance is not None or path.role == "last-resort"


class Results:
    def __init__(self, before: Status, skipped: dict[str, str]) -> None:
        self._before = before
        self.skipped = skipped  # with the reasons
        self.links: dict[str, dict[Direction, Measured]] = {}  # each measured alone
        self.together: dict[Direction, float] = {}
        self.failed: list[str] = []
        self.data: dict[str, int] = {}  # bytes that each link carried meanwhile
        self.has_downloads = False
        self.protect = max(before.protect, 1)  # of `protected`

    def add(self, request: Request, answer: Answer) -> None:
        self.failed += [name for name in request.names if name not in (*answer.paths, *self.failed)]
        if request.direction == "idle":
            self.has_downloads = answer.has_downloads
            self.links = {name: {} for name in request.names}
        elif len(request.names) > 1:
            self.together[request.direction] = sum(each.rate for each in answer.paths.values())
            return
        for name, measured in answer.paths.items():
            self.links[name][request.direction] = measured

    def count_data(self, after: Status) -> None:
        before = {path.name: path.bytes_sent + path.bytes_received for path in self._before.paths}
        for path in after.paths:
            if path.name in self.links:
                self.data[path.name] = max(path.bytes_sent + path.bytes_received - before[path.name], 0)

    def rate(self, name: str, direction: Direction) -> float | None:
        measured = self.links[name].get(direction)
        return measured.rate if measured else None

    def round_trip(self, name: str, direction: Direction) -> float | None:
        measured = self.links[name].get(direction)
        return measured.round_trip if measured else None

    def total(self, direction: Direction) -> float | None:
        return sum(rates) if (rates := self._rates(direction)) else None

    def protected(self, direction: Direction) -> float | None:
        return protected_rate(rates, self.protect) if (rates := self._rates(direction)) else None

    @property
    def suggestion(self) -> Protect | None:
        """The most protection that leaves half of the sum. None unless every free link was measured."""
        used = {path.name for path in self._before.paths if not is_paid_for(path)}
        if self.failed or not used <= set(self.links):
            return None
        if len(self._before.paths) == 1:
            return 0
        for protect in range(MOST_SUGGESTED, 0, -1):
            if all(
                protected_rate(rates, protect) >= sum(rates) / 2 for rates in map(self._rates, DIRECTIONS)
            ):
                return protect
        return "auto"

    def document(self) -> dict[str, object]:
        return {
            "paths": [self._document_of(name) for name in self.links],
            "skipped": [{"name": name, "reason": reason} for name, reason in self.skipped.items()],
            "sum": _both(self.total),
            "together": _both(self.together.get),
            "protected": _both(self.protected),
            "protect": self.protect,
            "suggested_protect": self.suggestion,
            "hub_can_send": self.has_downloads,
            "bytes": sum(self.data.values()),
        }

    def _document_of(self, name: str) -> dict[str, object]:
        return {
            "name": name,
            **_both(lambda direction: self.rate(name, direction)),
            "round_trip": {each: self.round_trip(name, each) for each in ("idle", *DIRECTIONS)},
            "capped": [direction for direction, measured in self.links[name].items() if measured.is_capped],
            "bytes": self.data.get(name, 0),
        }

    def _rates(self, direction: Direction) -> list[float]:
        return [each[direction].rate for each in self.links.values() if direction in each]


def _both(read: Callable[[Direction], float | None]) -> dict[str, int | None]:
    return {direction: None if (rate := read(direction)) is None else round(rate) for direction in DIRECTIONS}
