"""Policy rules as plain values, ours and the system's. See ip-rule(8)."""

from dataclasses import dataclass, field
from enum import IntEnum

from smated.config.model import Address
from smated.core.settings import Network

# A rule's mark names the process that owns it. Under an empty mask it matches every packet, and is only a
# label. The rules for the guard's probes do match theirs:
#     tag:4  length of the route that is asked about:8  owner:20
OWNERS = 1 << 20
PROBE_TAG, PROBE_BITS, LENGTH_BITS, ALL_BITS = 0xD0000000, 0xF0000000, 0x0FF00000, 0xFFFFFFFF
NO_LENGTH = 0xFF
# A kill switch's rules are labelled alike, with their file's number for an owner.
SWITCH_TAG = 0xE0000000


class Priority(IntEnum):
    """All tunnels share these, so that the outer packets of each are routed before any can capture them."""

    GATEWAY = 32698
    PATH_BY_PORT = 32699
    PATH = 32700
    PATH_GUARD = 32701
    ANSWER_NEARBY = 32702
    ANSWER_BY_ARRIVAL = 32703
    ANSWER_BY_ADDRESS = 32704
    ANSWER_OTHERWISE = 32705
    DNS_NEARBY = 32706
    DNS_BY_ADDRESS = 32707
    DNS = 32708
    NEARBY = 32709
    UPLINK_ADDRESS = 32710
    CAPTURE = 32711
    # The last three move here if the operator has later rules: `ip rule add` counts down from 32765.
    LAST = 32765
    MAIN = 32766


def probe_mark(owner: int, length: int) -> int:
    return PROBE_TAG | length * OWNERS | owner


@dataclass(frozen=True)
class Rule:
    """One that a smated has made."""

    version: int
    priority: int
    table: int | None  # None: unreachable, unless it has a `goto`
    source: Address | None = None
    destination: Address | None = None
    incoming: str | None = None
    outgoing: str | None = None
    transport: int | None = None
    source_port: int | None = None
    destination_port: int | None = None
    skip_up_to: int | None = None  # pass over a route whose prefix is no longer than this
    skip_group: int | None = None  # pass over a route into a device of this group
    goto: int | None = None
    inverted: bool = False
    mark: int = 0
    mask: int = 0
    # A moment without it would cost packets or their secrecy. So it is installed under the kernel's own
    # protocol number, which is the only one that systemd-networkd leaves alone.
    vital: bool = False

    @property
    def owner(self) -> int:
        return self.mark % OWNERS

    @property
    def switch(self) -> int | None:
        """The number of the kill switch that it is part of."""
        return self.owner if self.mark & PROBE_BITS == SWITCH_TAG else None


@dataclass(frozen=True)
class SystemRule:
    """One of the kernel's, the operator's or another program's."""

    version: int
    priority: int
    table: int | None
    source: Network
    destination: Network
    incoming: str | None = None
    outgoing: str | None = None
    inverted: bool = False
    conditional: bool = False  # on something else, such as a mark or a port
    message: bytes = field(default=b"", repr=False)  # as the kernel gave it

    def singles_out(self, source: Address, remote: Address, link: str) -> bool:
        """Whether it is written for this host's packets from that address, or by that link."""
        return (
            bool(self.source.prefixlen or self.destination.prefixlen or self.outgoing)
            and not (self.inverted or self.conditional)
            and source in self.source
            and remote in self.destination
            and self.incoming in (None, "lo")
            and self.outgoing in (None, link)
        )


@dataclass(frozen=True)
class Guard:
    """What the firewall must not let out in clear."""

    networks: frozenset[Network] = frozenset()
    owner: int = 0
    devices: frozenset[int] = frozenset()  # of every tunnel that may carry the default route
    shut: frozenset[int] = (
        frozenset()
    )  # the lengths of routes under repair, for which it drops without asking
