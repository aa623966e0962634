"""A hub with [[site]] tables, and the files of its sites."""

from collections.abc import Iterable

from smated.lab.daemons import PORT, Daemon, Table, write_key
from smated.lab.host import wait_until
from smated.lab.network import HUB_ADDRESS, Network


def inner(number: int, end: int) -> str:
    """A site's address inside its tunnel is end 1, and the hub's end 2."""
    return f"10.98.{number % 250}.{4 * (number // 250) + end}"


class ManySites:
    """Site N is named `siteN`, as is its device at both ends. Nothing is started."""

    def __init__(self, network: Network, numbers: Iterable[int]) -> None:
        self._network = network
        tables = [self.table(number) for number in numbers]
        config = {"tunnel": {"listen": [f"0.0.0.0:{PORT}"]}, "site": tables}
        self.hub = Daemon(network.hub, network.directory, config)

    def table(self, number: int) -> Table:
        """The hub's table for a site, with a new key."""
        write_key(self._network.directory / f"site{number}.key")
        return {"name": f"site{number}", **_tunnel(number, 2)}

    def site(self, number: int) -> Daemon:
        """They all share the network's site host."""
        remote = f"{HUB_ADDRESS}:{PORT}"
        paths = [{"name": name, "interface": name, "remote": remote} for name in self._network.routers]
        config = {"tunnel": _tunnel(number, 1), "path": paths}
        daemon = Daemon(self._network.site, self._network.directory, config, f"site{number}")
        del daemon.config["monitor"]["metrics"]
        return daemon

    def start_hub(self) -> None:
        self.hub.start()
        wait_until(lambda: " runs " in self.hub.log(), "the hub to start")


def _tunnel(number: int, end: int) -> Table:
    name = f"site{number}"
    return {"device": name, "key_file": f"{name}.key", "addresses": [f"{inner(number, end)}/30"]}
