"""How a wrong file is reported: every fault at once, as plain text, and never with a key in it."""

import difflib
import json
import re
from collections.abc import Iterable
from pathlib import Path

from smated.errors import UserError

MAX_FAULTS = 50  # a file with more is no configuration at all
MAX_QUOTED = 60

# Most of a key is as secret as all of it.
_BASE64_RUN = re.compile(r"[A-Za-z0-9+/]{20,}=?")
_HEXADECIMAL_RUN = re.compile(r"[0-9A-Fa-f]{40,}")
_SPARE_CAPITALS = 2
_HIDDEN = "<hidden: may be a key>"


class Invalid(Exception):
    """One value or file is wrong. The text names the cause and the remedy; the catcher knows where."""


class ConfigError(UserError):
    exit_status = 2


class Findings:
    """The faults and warnings of one file."""

    def __init__(self, file: Path, *, lenient: bool = False) -> None:
        self._file, self._lenient = file, lenient
        self._faults: list[str] = []
        self.warnings: list[str] = []

    def fault(self, where: str, text: str) -> None:
        self._faults.append(self._line(where, text))
        if len(self._faults) == MAX_FAULTS:
            self._faults.append(self._line("", f"stopped after {MAX_FAULTS} faults"))
            raise self.error()

    def bearable_fault(self, where: str, text: str) -> None:
        """One that a hub can run with. When reading leniently, it is only a warning."""
        (self.warn if self._lenient else self.fault)(where, text)

    def warn(self, where: str, text: str) -> None:
        self.warnings.append(self._line(where, text))

    @property
    def has_faults(self) -> bool:
        return bool(self._faults)

    def error(self) -> ConfigError:
        return ConfigError("\n".join(self._faults))

    def _line(self, where: str, text: str) -> str:
        return plain(hide_keys(": ".join(filter(None, (str(self._file), where, text)))))


def hide_keys(text: str) -> str:
    text = _BASE64_RUN.sub(lambda run: _HIDDEN if _seems_random(run[0]) else run[0], text)
    return _HEXADECIMAL_RUN.sub(_HIDDEN, text)


def _seems_random(run: str) -> bool:
    """Two in five characters of a key are capitals. A file's path has one for each slash, or so."""
    return run.endswith("=") or sum(map(str.isupper, run)) > run.count("/") + _SPARE_CAPITALS


def plain(text: str) -> str:
    """Spell out whatever could move a cursor, start a line or reorder one."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def quote(value: object) -> str:
    """A value, for a message about it."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, int) and value.bit_length() > MAX_QUOTED:
        return "a huge number"
    text = hide_keys(json.dumps(value, ensure_ascii=False, default=str))
    return text if len(text) <= MAX_QUOTED else text[:MAX_QUOTED] + "..."


def suggest(word: str, known: Iterable[str]) -> str | None:
    matches = difflib.get_close_matches(word[:MAX_QUOTED].lower(), list(known), n=1)
    return f'did you mean "{matches[0]}"?' if matches else None
