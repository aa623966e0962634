"""Follows an imagined packet through the host's nftables rules, which include those of iptables-nft.

A test that is not understood may go either way, so the result is every fate that the packet could meet.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from ipaddress import ip_address, ip_network
from typing import Any, Literal

from smated.core.settings import Network

FAMILIES = {4: "ip", 6: "ip6"}
MAX_JUMPS = 16  # as in the kernel

Json = Any  # as libnftables-json(5) describes it
Truth = bool | None  # None: it depends
Span = tuple[int, int]  # of addresses or ports
Fate = Literal["accept", "drop", "translate", "return"]

_FATES: dict[str, Fate] = {
    **dict.fromkeys(("drop", "reject", "REJECT"), "drop"),
    **dict.fromkeys(("masquerade", "snat", "MASQUERADE", "SNAT"), "translate"),
    "accept": "accept",
    "return": "return",
}
_NO_TESTS = {"counter", "log", "mangle", "flow", "set", "continue", "comment", "LOG", "TCPMSS"}


@dataclass(frozen=True)
class Packet:
    """None stands for any value."""

    source: Network
    destination: Network
    protocol: str
    port: int | None = None
    incoming: str | None = None
    outgoing: str | None = None
    state: Literal["new", "established"] = "new"

    def answer(self) -> "Packet":
        return Packet(
            self.destination, self.source, self.protocol, None, self.outgoing, self.incoming, "established"
        )


@dataclass(frozen=True)
class Chain:
    family: str
    table: str
    name: str

    def __str__(self) -> str:
        return f"{self.family} {self.table} {self.name}"


class Ruleset:
    def __init__(self, entries: Iterable[Json]) -> None:
        self._hooked: dict[Chain, Json] = {}
        self._rules: defaultdict[Chain, list[Json]] = defaultdict(list)
        self._sets: dict[tuple[str, str, str], Json] = {}
        for kind, item in (pair for entry in entries for pair in entry.items()):
            if kind == "chain" and "hook" in item:
                self._hooked[Chain(item["family"], item["table"], item["name"])] = item
            elif kind == "rule":
                # What nft cannot put as JSON, it gives as text.
                rule = [each if isinstance(each, dict) else {"text": each} for each in item["expr"]]
                self._rules[Chain(item["family"], item["table"], item["chain"])].append(rule)
            elif kind in ("set", "map"):
                self._sets[item["family"], item["table"], f"@{item['name']}"] = item.get("elem", [])

    def dropper(self, hook: str, packets: Sequence[Packet]) -> Chain | None:
        """If all are certain to be dropped, a chain that does so. No other table can overrule it."""
        droppers = [
            next((chain for chain, fates in self._fates(hook, packet) if fates == {"drop"}), None)
            for packet in packets
        ]
        return droppers[0] if droppers and all(droppers) else None

    def may_translate(self, packet: Packet) -> bool:
        return any("translate" in fates for _, fates in self._fates("postrouting", packet))

    def _fates(self, hook: str, packet: Packet) -> Iterator[tuple[Chain, set[Fate]]]:
        for chain, facts in self._hooked.items():
            if facts["hook"] == hook and chain.family in ("inet", FAMILIES[packet.source.version]):
                policy = facts.get("policy", "accept")
                yield chain, {policy if fate == "return" else fate for fate in self._walk(chain, packet, 0)}

    def _walk(self, chain: Chain, packet: Packet, depth: int) -> set[Fate]:
        fates: set[Fate] = set()
        for rule in self._rules[chain] if depth < MAX_JUMPS else ():
            goes_on = False
            for verdict in self._verdicts(rule, chain, packet):
                [(kind, detail)] = (verdict or {"continue": None}).items()
                if kind in ("jump", "goto"):
                    found = self._walk(Chain(chain.family, chain.table, detail["target"]), packet, depth + 1)
                    goes_on |= kind == "jump" and "return" in found
                    fates |= found - {"return"} if kind == "jump" else found
                elif kind in _FATES:
                    fates.add(_FATES[kind])
                else:
                    goes_on = True
            if not goes_on:
                return fates
        return fates | {"return"}

    def _verdicts(self, rule: list[Json], chain: Chain, packet: Packet) -> Iterator[Json]:
        """Those that the rule may give. None is to go on to the next rule."""
        if packet.state == "new" and _is_about_known_connections(rule):
            rule = []
        for statement in rule:
            [(kind, detail)] = statement.items()
            kind = _name(statement)
            if kind in (*_FATES, "jump", "goto"):
                yield {kind: detail}
                return
            if kind == "vmap":
                for key, verdict in self._elements(detail["data"], chain):
                    if (found := self._equals(_value(detail["key"], packet), key, chain)) is not False:
                        yield verdict
                    if found:
                        return
            elif kind not in _NO_TESTS:
                holds = self._holds(detail, chain, packet) if kind == "match" else None
                if not holds:
                    yield None
                if holds is False:
                    return
        yield None

    def _holds(self, match: Json, chain: Chain, packet: Packet) -> Truth:
        if (value := _value(match["left"], packet)) is False:
            return False
        found = self._equals(value, match["right"], chain)
        if found is None or match["op"] not in ("==", "in", "!="):
            return None
        return found is not bool(match["op"] == "!=")

    def _equals(self, value: str | Span | Literal[False] | None, operand: Json, chain: Chain) -> Truth:
        if value is None or value is False:
            return value
        found = [_is(value, element) for element in self._elements(operand, chain)]
        return any(found) or (None if None in found else False)

    def _elements(self, operand: Json, chain: Chain) -> Iterable[Json]:
        if isinstance(operand, str) and operand.startswith("@"):
            operand = self._sets.get((chain.family, chain.table, operand), [])
        elif isinstance(operand, dict):
            operand = operand.get("set", operand)
        return operand if isinstance(operand, list) else [operand]


def _name(statement: Json) -> str:
    """Of iptables' extensions nft shows only the name."""
    [(kind, detail)] = statement.items()
    return str(detail["name"] if kind == "xt" and detail else kind)


def _is_about_known_connections(rule: list[Json]) -> bool:
    """An iptables rule that tests nothing but the state is all but always for ESTABLISHED or INVALID."""
    tests = {_name(statement) for statement in rule} - _NO_TESTS - set(_FATES)
    return tests in ({"conntrack"}, {"state"})


def _value(expression: Json, packet: Packet) -> str | Span | Literal[False] | None:
    """What a rule reads of the packet: False if it has no such header, and None if that is not known."""
    family = FAMILIES[packet.source.version]
    match expression:
        case {"meta": {"key": "iif" | "iifname"}}:
            return packet.incoming
        case {"meta": {"key": "oif" | "oifname"}}:
            return packet.outgoing
        case {"meta": {"key": "nfproto"}}:
            return f"ipv{packet.source.version}"
        case {"meta": {"key": "l4proto"}}:
            return packet.protocol
        case {"ct": {"key": "state"}}:
            return packet.state
        case {"ct": {"key": "status"}} if packet.state == "new":
            return "none"
        case {"payload": {"protocol": header, "field": field}}:
            if header not in (family, packet.protocol, "th", "ether"):
                return False
            fields: dict[str, str | Span | None] = {
                "saddr": _span(packet.source),
                "daddr": _span(packet.destination),
                "dport": None if packet.port is None else (packet.port, packet.port),
                **dict.fromkeys(("protocol", "nexthdr"), packet.protocol),
            }
            return None if header == "ether" else fields.get(field)
    return None


def _is(value: str | Span, element: Json) -> Truth:
    if isinstance(element, dict) and "elem" in element:  # one with a comment or a timeout
        element = element["elem"]["val"]
    if isinstance(value, str):
        return fnmatchcase(value, element) if isinstance(element, str) else None
    if (span := _bounds(element)) is None:
        return None
    if value[1] < span[0] or span[1] < value[0]:
        return False
    return (span[0] <= value[0] and value[1] <= span[1]) or None


def _bounds(element: Json) -> Span | None:
    with suppress(ValueError):
        match element:
            case {"prefix": {"addr": address, "len": length}}:
                return _span(ip_network((address, length)))
            case {"range": [low, high]}:
                return int(ip_address(low)), int(ip_address(high))
            case int() | str():
                return (int(ip_address(element)),) * 2
    return None


def _span(network: Network) -> Span:
    return int(network[0]), int(network[-1])
