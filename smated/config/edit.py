"""Changes a hub's file as a careful person would: comments, order, encoding and line endings stay."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from smated.config.faults import Invalid
from smated.config.render import Entries, to_toml
from smated.config.sites import OWN_KEYS
from smated.config.text import decode, encoding_of, parse_toml

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_CLOSER = re.compile("]|\"\"\"|'''")  # the only ways to end a value of several lines


@dataclass(frozen=True)
class Draft:
    text: str
    encoding: str

    @classmethod
    def of(cls, content: bytes) -> Self:
        encoding = encoding_of(content)
        return cls(content.decode(encoding, "surrogateescape"), encoding)

    def __bytes__(self) -> bytes:
        return self.text.encode(self.encoding, "surrogateescape")

    def with_site(self, entries: Entries, more: str = "") -> Self:
        newline = found[0] if (found := re.search(r"\r\n|\r|\n", self.text)) else "\n"
        gap = newline if self.text.endswith(newline) else 2 * newline
        return replace(
            self, text=self.text + gap + to_toml({"site": [entries]}).replace("\n", newline) + more
        )

    def with_inline_site(self, entries: Entries) -> Self | None:
        """None unless the sites are written as `site = [{...}, {...}]`."""
        table = "{ " + ", ".join(to_toml({"site": entries}).rstrip("\n").split("\n")[1:]) + " }"
        start = 0
        for text, content in _statements(self.text):
            if [key.strip().lower() for key in content] == ["site"] and (longer := _extended(text, table)):
                return replace(self, text=self.text[:start] + longer + self.text[start + len(text) :])
            start += len(text)
        return None

    def with_tunnel_as_site(self, name: str, device: str) -> Self:
        """Moves the keys that belong to one site out of [tunnel], each with the comment above it."""
        kept, moved, comment, in_tunnel = "", "", "", False
        entries: Entries = {"name": name, "device": device}
        for text, content in _statements(self.text):
            key = next(iter(content), "").strip().lower()
            if not content and "#" in text:
                comment += text
                continue
            if content and _cleaned(text).lstrip().startswith("["):
                in_tunnel = key == "tunnel"
            if in_tunnel and key in OWN_KEYS:
                moved += comment + text
                entries.pop(key, None)
            else:
                kept += comment + text
            comment = ""
        return replace(self, text=kept + comment).with_site(entries, moved)


def _extended(statement: str, element: str) -> str | None:
    """An array with one more element. A bracket may also be in a string or a comment, so each is tried."""
    [before] = (_parsed(statement) or {}).values()
    for bracket in reversed(list(re.finditer("]", statement))):
        for comma in ("", ", "):
            longer = statement[: bracket.start()] + comma + element + statement[bracket.start() :]
            after = next(iter((_parsed(longer) or {}).values()), None)
            if isinstance(after, list) and after != before and after[:-1] == before:
                return longer
    return None


def _statements(text: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each header, key, comment and blank line, with what it means alone."""
    statement = ""
    for line in _LINE.findall(text):
        could_end = not statement or _CLOSER.search(line)
        statement += line
        if could_end and (content := _parsed(statement)) is not None:
            yield statement, content
            statement = ""
    yield statement, {}


def _parsed(statement: str) -> dict[str, Any] | None:
    try:
        return parse_toml(_cleaned(statement))
    except Invalid:
        return None


def _cleaned(statement: str) -> str:
    return decode(statement.encode(errors="surrogateescape"))
