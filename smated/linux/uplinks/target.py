"""Where a path dials by one transport: the hub's addresses, and the way out to the one in turn."""

from dataclasses import dataclass, field

from smated.config.model import Address, PathConfig
from smated.linux.routing.host import Exit, Host, NoExit
from smated.linux.uplinks.resolver import Name


@dataclass(frozen=True)
class Way:
    exit: Exit
    remote: Address

    @property
    def ends(self) -> tuple[int, Address, Address]:
        """What a socket is tied to. The gateway can change under it."""
        return self.exit.link.index, self.exit.source, self.remote

    def is_twin(self, other: "Way") -> bool:
        """As with two modems of one make, which hand out the same address."""
        return self.ends != other.ends and self.ends[1:] == other.ends[1:]


@dataclass(eq=False)
class Target:
    name: Name
    port: int
    is_tcp: bool
    remotes: list[Address] = field(default_factory=list)  # the next to try first
    sources: list[Address] = field(default_factory=list)  # likewise, for a link that borrows its address
    turns: int = 0
    planned: Way | None = None
    routed: Way | None = None  # the kernel has its rules
    try_at: float = 0.0  # no trial begins sooner
    obstacle: str | None = None  # the last that was logged

    def rotate(self) -> None:
        self.remotes = self.remotes[1:] + self.remotes[:1]
        self.turns += 1
        if self.turns >= len(self.remotes):  # each has been tried from this source
            self.rotate_source()

    def rotate_source(self) -> None:
        self.sources, self.turns = self.sources[1:] + self.sources[:1], 0

    def settle_on(self, way: Way) -> None:
        """Take a way that has its rules already."""
        self.remotes = list(dict.fromkeys([way.remote, *self.remotes]))
        self.sources = list(dict.fromkeys([way.exit.source, *self.sources]))
        self.planned = self.routed = way

    def plan(self, host: Host, config: PathConfig, candidates: list[Address]) -> str | None:
        """Choose the way, and keep to the last if it can. Returns what prevents one, if that is known."""
        kept = [each for each in self.remotes if each in candidates]
        self.remotes = list(dict.fromkeys(kept + candidates))
        self.planned, obstacles = None, []
        for position, remote in enumerate(self.remotes):
            try:
                self.planned = Way(
                    self._choose(host.find_exits(remote, config.interface, config.source)), remote
                )
            except NoExit as obstacle:
                obstacles.append(str(obstacle))
            else:
                self.remotes = self.remotes[position:] + self.remotes[:position]
                return None
        if obstacles:
            return min(obstacles)
        return f"cannot resolve {self.name.host}: {self.name.error}" if self.name.error else None

    def _choose(self, exits: list[Exit]) -> Exit:
        """Only an answer tells which prefix a line has delegated, so its candidates take turns."""
        by_source = {way.source: way for way in exits}
        self.sources = list(
            dict.fromkeys([*(each for each in self.sources if each in by_source), *by_source])
        )
        return by_source[self.sources[0]]
