"""Reads the keys of one TOML table, noting each fault and going on to the next."""

from typing import Any, TypeVar

from smated.config.faults import Findings, Invalid, quote, suggest
from smated.config.values import Parser

Value = TypeVar("Value")
Default = TypeVar("Default")

KEYS = {
    "": ("tunnel", "path", "class", "site", "monitor"),
    "tunnel": (
        *("device", "addresses", "key_file", "listen", "listen_tcp", "routes"),
        *("when_down", "route_metric", "mtu", "protect", "balance", "rekey_after"),
        *("when_stopped", "nat"),
    ),
    "path": (
        *("name", "remote", "remote_tcp", "interface", "source"),
        *("upload", "download", "role", "metered", "parity_share"),
        *("allowance", "allowance_day", "when_spent"),
    ),
    "class": ("name", "dscp", "protocol", "ports", "networks", "protect", "paths"),
    "site": (
        *("name", "key_file", "device", "addresses", "routes", "sources"),
        *("mtu", "protect", "balance", "when_down", "route_metric", "when_stopped", "nat"),
    ),
    "monitor": ("metrics", "hosts", "socket", "state_dir", "hook"),
}
HEADERS = {
    "tunnel": "[tunnel]",
    "path": "[[path]]",
    "class": "[[class]]",
    "site": "[[site]]",
    "monitor": "[monitor]",
}


class Table:
    def __init__(self, findings: Findings, kind: str, label: str, content: dict[str, Any]) -> None:
        """`kind` is an entry of KEYS, and `label` is how messages name this table."""
        self._findings, self._kind, self._label = findings, kind, label
        self._content: dict[str, object] = {}
        for written, value in content.items():
            key = written.strip().lower()
            if key not in KEYS[kind]:
                self.fault("", f"unknown key {quote(written)}; {self._advice_on(key)}")
            elif key in self._content:
                self.fault(key, "is given twice, in different letter case; remove one")
            else:
                self._content[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def fault(self, key: str, text: str) -> None:
        self._findings.fault(self._where(key), text)

    def own_fault(self, key: str, text: str) -> None:
        """One that keeps only this table's tunnel from working, which a hub of many sites can bear."""
        note = self._findings.bearable_fault if self._kind == "site" else self._findings.fault
        note(self._where(key), text)

    def warn(self, key: str, text: str) -> None:
        self._findings.warn(self._where(key), text)

    def get(self, key: str, parse: Parser[Value], default: Default) -> Value | Default:
        """The default also stands in for a wrong value."""
        return self._parse(key, self._content[key], parse, default) if key in self else default

    def peek(self, key: str, parse: Parser[Value]) -> Value | None:
        """A second look, which notes no fault."""
        try:
            return parse(self._content.get(key))
        except Invalid:
            return None

    def require(self, key: str, parse: Parser[Value], example: str) -> Value | None:
        if key not in self:
            self.fault(key, f'is missing; add a line like {key} = "{example}"')
        return self.get(key, parse, None)

    def get_list(self, key: str, parse: Parser[Value], limit: int) -> tuple[Value, ...]:
        """Without repeats. A lone value stands for a list of one."""
        entries = self._entries(key)
        if len(entries) > limit:
            self.fault(key, f"has {len(entries)} entries, and the limit is {limit}; merge or remove some")
            return ()
        parsed = (self._parse(key, entry, parse, None) for entry in entries)
        return tuple(dict.fromkeys(entry for entry in parsed if entry is not None))

    def is_empty(self, key: str) -> bool:
        return not self._entries(key)

    def table(self, kind: str) -> "Table":
        content = self._content.get(kind, {})
        if not isinstance(content, dict):
            self.fault(kind, f"must be one table, headed {HEADERS[kind]}")
            raise self._findings.error()
        return Table(self._findings, kind, kind, content)

    def tables(self, kind: str, limit: int) -> list["Table"]:
        entries = self._entries(kind)
        if len(entries) > limit:
            self.fault(kind, f"there are {len(entries)} {HEADERS[kind]} tables; keep at most {limit}")
            raise self._findings.error()
        if not all(isinstance(entry, dict) for entry in entries):
            self.fault(kind, f"must be tables, each headed {HEADERS[kind]}")
            raise self._findings.error()
        return [Table(self._findings, kind, f"{kind}[{n}]", entry) for n, entry in enumerate(entries, 1)]

    def _entries(self, key: str) -> list[Any]:
        value = self._content.get(key, [])
        return value if isinstance(value, list) else [value]

    def _parse(self, key: str, value: object, parse: Parser[Value], default: Default) -> Value | Default:
        try:
            return parse(value)
        except Invalid as error:
            self.fault(key, str(error))
            return default

    def _where(self, key: str) -> str:
        return ".".join(filter(None, (self._label, key)))

    def _advice_on(self, unknown: str) -> str:
        known = KEYS[self._kind]
        homes = [header for kind, header in HEADERS.items() if unknown in KEYS[kind]]
        if homes and unknown.removesuffix("s") not in known:  # [[paths]] is no stray key of a class
            return f"it belongs under {' or '.join(homes)}"
        if unknown == "key" and "key_file" in known:
            return 'did you mean "key_file"? The key itself goes in a file of its own'
        return suggest(unknown, known) or f"the keys here are {', '.join(known)}"
