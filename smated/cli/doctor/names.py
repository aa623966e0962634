"""What the hub's name gives, by the system's resolver and by each uplink, and which link looks walled in."""

import secrets
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

from smated.cli.doctor.finding import Finding, Verdict
from smated.cli.doctor.probe import Unresolved, resolve
from smated.config.model import Address, PathConfig
from smated.linux.routing.host import Host
from smated.linux.uplinks import dns

LOG_IN = "Log in, or top the SIM up. The manual's recipes show how to reach such a page from the LAN."


class Lookups:
    """Asks all at once, when it is made."""

    def __init__(self, suspects: list[PathConfig], host: Host, endpoints: Mapping[PathConfig, str]) -> None:
        """`endpoints` are those of the paths that are up."""
        self._dialled = [(path.remote.host, _address_of(endpoint)) for path, endpoint in endpoints.items()]
        self.found = {address for _, address in self._dialled}  # the hub is there
        pairs = [(path, each.host) for path in suspects for each in (path.remote, path.remote_tcp) if each]
        names = {name for _, name in pairs}
        nonsense = f"{secrets.token_hex(8)}.invalid"  # which no honest server knows (RFC 6761)
        with ThreadPoolExecutor(len(names) + 2 * len(pairs) or 1) as pool:
            self._by_system = {name: pool.submit(resolve, name) for name in names}
            self._by_uplink = {
                (path, name): pool.submit(dns.ask, name, dns.exits_of(path, host))
                for path, name in set(pairs)
                if not _is_literal(name)
            }
            self._nonsense = {
                path: pool.submit(dns.ask, nonsense, dns.exits_of(path, host))
                for path in suspects
                if not _is_literal(path.remote.host)
            }

    def candidates(self, name: str) -> list[Address]:
        """As the daemon would try them. Raises Unresolved if the name has given nothing."""
        working = [address for dialled, address in self._dialled if dialled == name]
        return list(dict.fromkeys(working + self._answers(name))) or self._by_system[name].result()

    def told(self, name: str) -> str:
        """A line to put before a remedy, or nothing for an address."""
        answers = self._answers(name)
        return f"{name} gave {_listed(answers)}.\n" if answers and not _is_literal(name) else ""

    def login_page(self, path: PathConfig) -> Finding | None:
        """For a path that does not reach the hub. Call once every path has been tried."""
        name = path.remote.host
        own = [] if _is_literal(name) else self._by_uplink[path, name].result()
        if not (false := [each for each in own if each not in self.found]):
            return None
        if everything := [each for each in self._nonsense[path].result() if each in false]:
            evidence = f"{name} gives {_listed(everything)}, as does a name that does not exist"
        elif false == own and self.found:
            evidence = (
                f"{name} gives {_listed(own)}, but the hub is at {_listed(sorted(self.found, key=str))}"
            )
        else:
            return None
        cause = f"this link looks walled in by a login page: by it, {evidence}"
        return Finding(Verdict.FAIL, f"path {path.settings.name}", cause, LOG_IN)

    def _answers(self, name: str) -> list[Address]:
        try:
            answers = list(self._by_system[name].result())
        except Unresolved:
            answers = []
        for (_, asked), answer in self._by_uplink.items():
            answers += answer.result() if asked == name else []
        return list(dict.fromkeys(answers))


def _address_of(endpoint: str) -> Address:
    """Of a path's endpoint as status gives it."""
    return ip_address(endpoint.rpartition(":")[0].strip("[]"))


def _is_literal(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


def _listed(addresses: list[Address]) -> str:
    return " and ".join(map(str, addresses))
