"""Real `smated run` processes, driven as an operator would: by files, signals, status and metrics."""

import http.client
import json
import shlex
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from smated.config.keys import new_key
from smated.config.render import to_toml
from smated.lab.host import PATIENCE, Host, LabError, resident_bytes, wait_until
from smated.lab.network import HAS_IPV6, HUB_ADDRESS, Network

INNER_SITE, INNER_HUB = "10.99.0.1", "10.99.0.2"
INNER_SITE_V6, INNER_HUB_V6 = "fd99::1", "fd99::2"
PORT = 7447
METRICS = ("127.0.0.1", 9747)
SMATED = (sys.executable, "-P", "-m", "smated")  # -P: import nothing from the working directory

Table = dict[str, Any]


def on_engine(name: str) -> Sequence[str]:
    """A `Daemon.program` that is forced to run on that engine."""
    return "env", f"SMATED_ENGINE={name}", *SMATED


def write_key(file: Path) -> None:
    file.touch(0o600)
    file.write_text(new_key() + "\n")


class Daemon:
    """One end. Change `config`, which mirrors the file, and then `start` or `reload`."""

    def __init__(self, host: Host, directory: Path, config: Table, name: str = "") -> None:
        self.host = host
        self.program: Sequence[str] = SMATED  # what `start` runs
        self.file = directory / f"{name or host.name}.toml"
        self.socket = self.file.with_suffix(".sock")
        monitor = {"metrics": "{}:{}".format(*METRICS), "socket": str(self.socket)}
        self.state_dir = self.file.with_suffix(".state")
        self.config = {"monitor": monitor | {"state_dir": str(self.state_dir)}, **config}
        self._log = self.file.with_suffix(".log")

    def start(self) -> None:
        self.file.write_text(to_toml(self.config))
        with self._log.open("a") as log:
            self.process = self.host.spawn(
                *self.program, "run", self.file, stdout=log, stderr=subprocess.STDOUT
            )

    def reload(self) -> None:
        draft = self.file.with_suffix(".new")  # an earlier reload may still be reading the file
        draft.write_text(to_toml(self.config))
        draft.replace(self.file)
        self.process.send_signal(signal.SIGHUP)

    def stop(self, how: int = signal.SIGTERM) -> int:
        """Return the exit status."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def status(self) -> Any:
        return json.loads(self.host.run(shlex.join([*SMATED, "status", str(self.file), "--json"])))

    def metrics(self) -> "Metrics":
        connection = http.client.HTTPConnection(*METRICS)
        with self.host.socket(kind=socket.SOCK_STREAM) as connection.sock:
            connection.sock.settimeout(PATIENCE)
            connection.sock.connect(METRICS)
            connection.request("GET", "/metrics")
            return Metrics(connection.getresponse().read().decode())

    def metric(self, name: str, /, **labels: str) -> float:
        return self.metrics().sum(name, **labels)

    def wait_for_path(self, name: str, *, up: bool = True) -> None:
        def reached() -> bool:
            if self.process.poll() is not None:
                raise LabError(f"the {self.host.name}'s daemon has exited: {self.log().strip()}")
            try:
                return self.metric("smated_path_up", path=name) == up
            except (OSError, LookupError):  # still starting, or a hub yet to learn of the path
                return False

        wait_until(reached, f"path {name} to be {'up' if up else 'down'} at the {self.host.name}")

    def memory(self, field: str = "VmRSS") -> int:
        return resident_bytes(self.process.pid, field)


class Metrics:
    """One scrape."""

    def __init__(self, page: str) -> None:
        # Imported late: the emulator loads this package too, and should stay small.
        from prometheus_client.parser import text_string_to_metric_families

        self.samples = [each for family in text_string_to_metric_families(page) for each in family.samples]

    def sum(self, name: str, /, **labels: str) -> float:
        """Over the samples with these labels. If there is none, that is a LookupError and not zero."""
        matches = [
            each for each in self.samples if each.name == name and labels.items() <= each.labels.items()
        ]
        if not matches:
            raise LookupError(f"no sample of {name} with {labels}")
        return sum(each.value for each in matches)


class Daemons:
    """A hub, and a site with one path for each link. Entering starts both and waits for every path.

    `tunnel` adds keys to both ends' [tunnel] tables, and `paths` to the [[path]] tables, by name.
    """

    def __init__(
        self,
        network: Network,
        *,
        paths: Mapping[str, Table] | None = None,
        classes: Sequence[Table] = (),
        **tunnel: object,
    ) -> None:
        self.key_file = network.directory / "tunnel.key"
        write_key(self.key_file)

        def end(host: Host, inner: str, inner_v6: str) -> Daemon:
            addresses = [f"{inner}/30", f"{inner_v6}/64"] if HAS_IPV6 else [f"{inner}/30"]
            table = {"device": "smate0", "addresses": addresses, "key_file": self.key_file.name, **tunnel}
            return Daemon(host, network.directory, {"tunnel": table, "class": list(classes)})

        self.hub = end(network.hub, INNER_HUB, INNER_HUB_V6)
        self.hub.config["tunnel"]["listen"] = [f"0.0.0.0:{PORT}", *([f"[::]:{PORT}"] if HAS_IPV6 else [])]
        self.site = end(network.site, INNER_SITE, INNER_SITE_V6)
        self.site.config["path"] = [
            {
                "name": name,
                "remote": f"{HUB_ADDRESS}:{PORT}",
                "interface": name,
                **(paths or {}).get(name, {}),
            }
            for name in network.routers
        ]

    def __enter__(self) -> Self:
        self.hub.start()
        self.site.start()
        for daemon in (self.hub, self.site):
            for path in self.site.config["path"]:
                daemon.wait_for_path(path["name"])
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for daemon in (self.site, self.hub):
            daemon.stop(signal.SIGKILL if failure else signal.SIGTERM)
