"""Whether packets really cross a tunnel that is up: to the far end, onward from there, and back to a LAN."""

from collections.abc import Iterator, Sequence
from ipaddress import ip_interface, ip_network
from itertools import islice

from smated.cli.doctor.echo import Answer, Probe, send_all
from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.routing import address_in
from smated.cli.doubts import SHORTEST_PREFIX
from smated.cli.uplinks import find_lans, uplinks_of
from smated.config.model import Address, Config
from smated.core.settings import Inner, Network
from smated.linux.routing.host import EVERYWHERE, Host, InterfaceAddress

ONE_PAIR = 4  # addresses in a subnet that has room only for the two ends


def examine(config: Config, host: Host, peers: dict[str, Inner | None]) -> Iterator[Finding]:
    """`peers` has an entry for the device of each tunnel that is up."""
    indexes = {link.name: link.index for link in host.links.values()}
    trials = [
        _Trial(tunnel, peers[tunnel.device], host, indexes[tunnel.device])
        for tunnel in config.tunnels
        if tunnel.device in peers and tunnel.device in indexes
    ]
    try:
        answers = send_all([probe for trial in trials for probe in trial.probes()])
    except PermissionError:
        yield Finding(Verdict.WARN, "traffic", "this user may not send a test packet", "Run doctor as root.")
        return
    for trial in trials:
        yield from trial.findings(answers)


class _Trial:
    """A probe to a routed network expires at the far end, which says so only if it would forward it."""

    def __init__(self, tunnel: Config, peer: Inner | None, host: Host, device: int) -> None:
        self._tunnel, self._peer = tunnel, peer
        self._subject = f"site {tunnel.name}, traffic" if tunnel.name else "traffic"
        self._far = "the hub" if tunnel.paths else "the site"
        self._theirs = [ip_interface(each) for each in peer.addresses] if peer else []
        own = {each.ip.version: each.ip for each in tunnel.addresses}
        self._pings = [Probe(device, far, near) for near, far in self._pairs()]
        widest = {route.version: route for route in sorted(tunnel.routes, key=lambda each: -each.prefixlen)}
        self._onward = {
            route: Probe(device, address_in(route), own[version])
            for version, route in widest.items()
            if version in own
        }
        self._from_lans = {
            lan.network: [
                probe._replace(source=lan.ip)
                for probe in (*self._pings, *self._onward.values())
                if probe.destination.version == lan.version
            ]
            for lan in (find_lans(host, uplinks_of(tunnel)) if tunnel.paths else ())
            if any(route.version == lan.version for route in tunnel.routes)
        }

    def probes(self) -> Iterator[Probe]:
        yield from (*self._pings, *self._onward.values())
        yield from (probe for probes in self._from_lans.values() for probe in probes)

    def findings(self, answers: dict[Probe, Answer]) -> Iterator[Finding]:
        if mismatch := self._mismatch():
            yield mismatch
        elif not any(probe in answers for probe in (*self._pings, *self._onward.values())):
            yield self._silence()
        else:
            yield Finding(Verdict.OK, self._subject, f"a packet crossed the tunnel, and {self._far} answered")
            for route, probe in self._onward.items():
                yield from self._not_forwarded(route, answers.get(probe))
            yield from self._cut_off(answers)
        yield from self._loops()

    def _pairs(self) -> Iterator[tuple[Address, Address]]:
        """Our address and the far end's. An older peer does not tell its own, so it is guessed."""
        for near in self._tunnel.addresses:
            if self._peer:
                reached = (near.network, *self._tunnel.routes)
                fars = [far.ip for far in self._theirs if far.version == near.version]
                fars = [far for far in fars if any(far in each for each in reached)]
            else:
                fars = list(islice(near.network.hosts(), 2))
            yield from ((near.ip, far) for far in fars[:2] if far != near.ip)

    def _mismatch(self) -> Finding | None:
        ours = self._tunnel.addresses
        if same := next((each.ip for each in ours if each.ip in {far.ip for far in self._theirs}), None):
            cause = f"both ends have the address {same}, so each drops what the other sends"
        elif ours and self._theirs and not (self._pings or self._tunnel.routes):
            cause = f"this end has {_listed(ours)}, but {self._far} has {_listed(self._theirs)}"
        else:
            return None
        remedy = "Give each end its own address of one subnet, such as 10.99.0.1/30 and 10.99.0.2/30."
        return Finding(Verdict.FAIL, self._subject, cause, remedy)

    def _silence(self) -> Finding:
        narrow = any(each.network.num_addresses <= ONE_PAIR for each in self._tunnel.addresses)
        if not self._pings or not (self._peer or narrow):
            cause = f"could not be tried, because {self._far} has no known address in this end's subnet"
            return Finding(Verdict.WARN, self._subject, cause, "Compare the addresses in the two files.")
        return Finding(
            Verdict.FAIL,
            self._subject,
            f"the paths are up, but {self._pings[0].destination} does not answer a ping through the tunnel",
            "Check that each end has its own address of one subnet, and that both firewalls accept input\n"
            f'from the tunnel\'s device, as in: iifname "{self._tunnel.device}" accept',
        )

    def _not_forwarded(self, route: Network, answer: Answer | None) -> Iterator[Finding]:
        is_default = route.prefixlen < SHORTEST_PREFIX
        where, remedy = "the Internet" if is_default else route, f"Run 'smated doctor' at {self._far}."
        if answer == "unreachable":
            remedy = f"Check routes in this file, and 'ip route' at {self._far}."
            yield Finding(Verdict.WARN, self._subject, f"{self._far} has no route to {where}", remedy)
        elif answer is None:
            cause = f"{self._far} does not forward IPv{route.version} to {where}"
            yield Finding(Verdict.FAIL if is_default else Verdict.WARN, self._subject, cause, remedy)

    def _cut_off(self, answers: dict[Probe, Answer]) -> Iterator[Finding]:
        """One LAN of several may be kept out on purpose."""
        tried = {lan: probes for lan, probes in self._from_lans.items() if probes}
        silent = [lan for lan, probes in tried.items() if not any(probe in answers for probe in probes)]
        for lan in silent:
            is_fatal = len(silent) == len(tried) and EVERYWHERE[lan.version] in self._tunnel.routes
            yield Finding(
                Verdict.FAIL if is_fatal else Verdict.WARN,
                self._subject,
                f"no answer comes back to the LAN {lan}, so its hosts cannot use the tunnel",
                f"Add \"{lan}\" to this site's routes in the hub's file, and reload the hub.",
            )

    def _loops(self) -> Iterator[Finding]:
        theirs = {ip_network(each) for each in self._peer.routes} if self._peer else set()
        for route in theirs.intersection(self._tunnel.routes):
            remedy = "In each file, routes lists only the networks behind the other end."
            yield Finding(Verdict.FAIL, self._subject, f"each end routes {route} to the other", remedy)


def _listed(addresses: Sequence[InterfaceAddress]) -> str:
    return ", ".join(map(str, addresses))
