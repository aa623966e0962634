"""Looks for the hub on behalf of a path that is down, while the path keeps to the address that it has."""

import logging

from smated.config.model import Address, PathConfig
from smated.linux.routing.host import Exit, Host
from smated.linux.uplinks import dns
from smated.linux.uplinks.target import Target

log = logging.getLogger(__name__)


class Search:
    def __init__(self, path_id: int, config: PathConfig, transports: list[Target]) -> None:
        """The first of `transports` is the preferred one."""
        self._id, self._config, self._first = path_id, config, transports[0]
        self._names = [target.name for target in transports if not target.name.is_literal]
        # Tries UDP at the name's other addresses. TCP needs none, since all of its dialling is by trial.
        self.scout = Target(self._first.name, self._first.port, is_tcp=False)
        self._exits: list[Exit] = []
        self._reported: list[Address] = []

    def plan(self, host: Host, is_wanted: bool) -> None:
        """Call after the path's own targets have been planned."""
        if self._names:
            self._exits = dns.exits_of(self._config, host)
            self.scout.plan(host, self._config, self._first.remotes[1:] if is_wanted else [])

    def ask_system(self) -> None:
        for name in self._names:
            name.refresh()

    def ask_own_uplink(self) -> None:
        """In case the system's resolver asks an uplink that lies."""
        for name in self._names:
            name.ask_by(self._id, self._exits)

    def report_login_page(self) -> None:
        name = self._first.name
        if (answer := name.misleading(self._id)) and answer != self._reported:
            text = (
                "path %s may be behind a login page: by its uplink %s is %s, but the hub was found elsewhere"
            )
            log.warning(text, self._config.settings.name, name.host, " or ".join(map(str, answer)))
        self._reported = answer
