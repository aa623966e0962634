"""Whether the host's firewall lets the tunnel's traffic in and through, and translates it where it must."""

import json
import os
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from ipaddress import ip_network
from pathlib import Path

from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.nftables.main import NFTables

from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.flows import Flow
from smated.cli.doctor.ruleset import Chain, Packet, Ruleset
from smated.cli.doubts import SHORTEST_PREFIX
from smated.config.model import Config
from smated.linux.routing.host import EVERYWHERE, Host

SYSTEM_PROGRAMS = "/usr/sbin:/sbin"
TABLE_FAMILIES = {1: "inet", 2: "ip", 10: "ip6"}
DORMANT = 1  # a table's flag
LEGACY_TABLES = Path("/proc/thread-self/net/ip_tables_names")
# Ordinary addresses of the Internet, to hold against the rules. Nothing is sent to them.
PUBLIC = {4: ip_network("100.0.0.1"), 6: ip_network("2600::1")}
IPTABLES = {"ip filter": "iptables", "ip6 filter": "ip6tables"}  # by the tables that they own


def examine(config: Config, host: Host, flows: Sequence[Flow], *, is_running: bool) -> Iterator[Finding]:
    nft = shutil.which("nft", path=f"{os.environ.get('PATH', os.defpath)}:{SYSTEM_PROGRAMS}")
    if (rules := _read(nft)) is None:
        remedy = "Run doctor as root, with the package nftables installed."
        yield Finding(Verdict.WARN, "firewall", "its rules cannot be read", remedy)
        return
    if os.access(LEGACY_TABLES, os.R_OK) and LEGACY_TABLES.read_text():
        remedy = "Check by hand that they let the tunnel's traffic pass: iptables-legacy-save"
        yield Finding(Verdict.WARN, "firewall", "has rules of iptables-legacy, which are not read", remedy)
    faults = [*_closed_ports(config, host, rules), *_blocked(flows, rules)]
    yield from faults or [Finding(Verdict.OK, "firewall", "no rule is certain to drop the tunnel's traffic")]
    yield from _nat([flow for flow in flows if flow.needs_nat], rules, shows_ours=bool(nft) and is_running)


def _read(nft: str | None) -> Ruleset | None:
    """Table by table, because nft 1.0.6 garbles its JSON for one with a flag, such as the daemon's guard."""
    entries = []
    try:
        for family, name, flags in _tables():
            is_ours = name.startswith("smated_")
            if flags & DORMANT or (is_ours and (flags or not nft)):
                continue
            if not nft:
                return None
            listing = subprocess.check_output(
                [nft, "-j", "list", "table", family, name], stderr=subprocess.PIPE
            )
            entries += json.loads(listing)["nftables"]
    except (OSError, NetlinkError, subprocess.CalledProcessError, ValueError):
        return None
    return Ruleset(entries)


def _tables() -> list[tuple[str, str, int]]:
    with closing(NFTables(nfgen_family=0)) as netlink:
        return [
            (family, table.get_attr("NFTA_TABLE_NAME"), table.get_attr("NFTA_TABLE_FLAGS"))
            for table in netlink.get_tables()
            if (family := TABLE_FAMILIES.get(table["nfgen_family"]))
        ]


def _closed_ports(config: Config, host: Host, rules: Ruleset) -> Iterator[Finding]:
    """A port that is served in both IP versions is judged in IPv4, which is what most sites dial."""
    for protocol, listeners in (("udp", config.listen), ("tcp", config.listen_tcp)):
        for port in sorted({each.port for each in listeners}):
            version = min(6 if ":" in each.host else 4 for each in listeners if each.port == port)
            links = [way.link for way in host.default_exits(version)] or host.links.values()
            names = {link.name for link in links if link.name != "lo" and not link.is_tunnel}
            packets = [
                Packet(EVERYWHERE[version], EVERYWHERE[version], protocol, port, name) for name in names
            ]
            if chain := rules.dropper("input", packets):
                cause = (
                    f"the chain {chain} drops {protocol.upper()} port {port}, so no site can connect by it"
                )
                opening = [f"{protocol} dport {port}"], [f"-p {protocol} --dport {port}"]
                yield Finding(Verdict.FAIL, "firewall", cause, _opening(chain, *opening))


def _blocked(flows: Sequence[Flow], rules: Ruleset) -> Iterator[Finding]:
    """Once for each chain and device, since one remedy mends all of their flows."""
    seen = set()
    for flow in flows:
        first, device = list(_first_packets(flow)), flow.tunnel.device
        outward = rules.dropper("forward", first)
        chain = outward or rules.dropper("forward", [packet.answer() for packet in first])
        if chain and (chain, device) not in seen:
            seen.add((chain, device))
            where = "the Internet" if flow.destination.prefixlen < SHORTEST_PREFIX else flow.destination
            what = f"what {flow.source} sends to {where}"
            cause = f"the chain {chain} drops {what if outward else f'the answers to {what}'}"
            opening = [f"iifname {device}", f"oifname {device}"], [f"-i {device}", f"-o {device}"]
            verdict = Verdict.FAIL if flow.is_certain else Verdict.WARN
            yield Finding(verdict, "firewall", cause, _opening(chain, *opening))


def _first_packets(flow: Flow) -> Iterator[Packet]:
    far = flow.destination
    for outgoing in flow.outgoing:
        for protocol in ("tcp", "udp"):
            destination = PUBLIC[far.version] if far.prefixlen < SHORTEST_PREFIX else far
            yield Packet(flow.source, destination, protocol, None, flow.incoming, outgoing)


def _opening(chain: Chain, matches: list[str], in_iptables: list[str]) -> str:
    """A table that iptables keeps, as for Docker and ufw, must be changed by iptables."""
    if chain.name.isupper() and (program := IPTABLES.get(f"{chain.family} {chain.table}")):
        lines = [f"{program} -I {chain.name} {match} -j ACCEPT" for match in in_iptables]
    else:
        lines = [f"nft insert rule {chain} {match} accept" for match in matches]
    return f"Run this, and add the same to that firewall's own configuration:\n{'; '.join(lines)}"


def _nat(flows: Sequence[Flow], rules: Ruleset, *, shows_ours: bool) -> Iterator[Finding]:
    """`shows_ours` is whether the rules should hold the table that `nat = true` makes."""
    bare: defaultdict[bool, dict[str, None]] = defaultdict(dict)  # networks, by their tunnel's `nat`
    for flow in flows:
        is_taken_on_trust = flow.tunnel.nat and not shows_ours
        if not (is_taken_on_trust or any(map(rules.may_translate, _first_packets(flow)))):
            bare[flow.tunnel.nat][str(flow.source)] = None
    if bare[True]:
        cause = f"nat = true, but no rule translates {', '.join(bare[True])}"
        yield Finding(Verdict.FAIL, "NAT", cause, "Reload the hub. If this stays, its log says why.")
    if bare[False]:
        cause = f"no rule translates {', '.join(bare[False])}, so no answers will come from the Internet"
        remedy = "Unless a router beyond this hub does that, set nat = true in this file, and reload."
        yield Finding(Verdict.WARN, "NAT", cause, remedy)
    if flows and not any(bare.values()):
        networks = dict.fromkeys(str(flow.source) for flow in flows)
        yield Finding(Verdict.OK, "NAT", f"covers {', '.join(networks)}")
